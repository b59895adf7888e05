import { sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import { FENCED_SETTING, type NodeMonitor } from '@pgyard/replica-health/internal';
import type { Options } from '../../config/options';
import type { NodeConfig } from './node-config';
import type { NodeConnection } from './node-connection';
import { NodePool, type NodePoolHooks } from './node-pool';

export interface NodeHooks {
  /** Throws if the database behind a new connection is not the one that was meant. */
  verify(connection: NodeConnection, node: Node): Promise<void>;
  idleError(error: Error, node: Node): void;
}

const TERMINATED = '57P01';
const CONTROL_CONNECTIONS = 2;
const CLAIM_CONNECTIONS = 2;
// A snapshot from before a cutover's lock would show the old minimum version.
const CLAIM_SETTINGS_SQL = `set default_transaction_isolation = 'read committed'; set plan_cache_mode = force_generic_plan;
  select pg_catalog.set_config('synchronous_commit', 'on', false) where pg_catalog.current_setting('synchronous_commit') = 'off'`;
const PROBE_WAIT_MS = 1000;
const MAX_BACKOFF_MS = 1000;

/** One server: its connections, and what the balancer remembers about it. */
export class Node {
  readonly pool: NodePool;
  /** For our own look-ups, which must not queue behind the application's statements. */
  readonly control: NodePool;
  /** For the claims of transactions, which must commit before those do. */
  readonly claims: NodePool;
  draining = false;
  /** For smooth weighted round robin. */
  credit = 0;
  private backoffMs = 0;
  private behindUntil = 0;
  private isDeposed = false;
  private liveness: NodeMonitor['liveness'] = 'unknown';

  constructor(
    readonly config: NodeConfig,
    readonly monitor: NodeMonitor,
    options: Options,
    hooks: NodeHooks,
  ) {
    const check = async (connection: NodeConnection): Promise<void> => {
      await Promise.all([this.probeFor(connection), hooks.verify(connection, this)]);
    };
    const opened = async (connection: NodeConnection): Promise<void> => {
      await check(connection);
      monitor.record(true);
    };
    const lostIdle = async (error: Error): Promise<void> => {
      if (!(await this.wasEndedByFence(error))) hooks.idleError(error, this);
    };
    this.pool = new NodePool(config, options, {
      opened,
      failed: (error, idle) => void (idle ? lostIdle(error) : this.reportFailure()),
    });
    const connection = { ...config.connection, application_name: 'pgyard catalog', statement_timeout: undefined };
    const ownPool = (max: number, setUp: NodePoolHooks['opened']): NodePool =>
      new NodePool(
        { ...config, connection, max },
        { ...options, pg: { Client: options.pg.Client, idleTimeoutMillis: 10_000 } },
        { opened: setUp, failed: () => undefined },
      );
    this.control = ownPool(CONTROL_CONNECTIONS, check);
    this.claims = ownPool(CLAIM_CONNECTIONS, async (opening) => {
      await check(opening);
      if (!opening.isPooled) await opening.rows(CLAIM_SETTINGS_SQL);
    });
  }

  get name(): string {
    return this.config.name;
  }

  get inFlight(): number {
    return this.pool.inUse + this.pool.waiting;
  }

  /** It failed to catch up just now, so reads do not wait for it again at once. */
  get isBehind(): boolean {
    return performance.now() < this.behindUntil;
  }

  reportCatchUp(caughtUp: boolean): void {
    if (caughtUp) this.backoffMs = this.behindUntil = 0;
    else if (!this.isBehind) {
      this.backoffMs = Math.min(MAX_BACKOFF_MS, this.backoffMs * 2 || 2);
      this.behindUntil = performance.now() + this.backoffMs;
    }
  }

  /** Resolves when a probe has told what became of the node, or is overdue. */
  async reportFailure(): Promise<void> {
    this.monitor.record(false);
    await this.probe();
  }

  async probe(): Promise<void> {
    await within(PROBE_WAIT_MS, this.monitor.probe(), true);
  }

  /** Whether a connection failed because this node is handing over to a new primary. */
  async wasEndedByFence(error: unknown): Promise<boolean> {
    if (sqlStateOf(error) !== TERMINATED) return false;
    await this.probe();
    return this.monitor.isFenced;
  }

  /** Acts on a change in what the probes say. */
  followLiveness(silence: () => Error): void {
    const { liveness } = this.monitor;
    if (liveness === this.liveness) return;
    this.liveness = liveness;
    for (const pool of [this.pool, this.control, this.claims]) {
      if (liveness === 'silent') pool.destroyAll(silence());
      else if (liveness === 'suspect' && this.monitor.identity?.role === 'replica') pool.turnAway(silence());
    }
  }

  /** On a primary that has been replaced, a commit waits for ever for its standbys or is lost, and a read is stale. */
  followSuccession(isDeposed: boolean, shard: string): void {
    if (isDeposed === this.isDeposed) return;
    this.isDeposed = isDeposed;
    if (!isDeposed) return;
    const reason = new YardError(
      'PGYARD_CONNECTION_LOST',
      `shard "${shard}" has a new primary, so the connection to node "${this.name}" was closed.`,
      'any open transaction was rolled back. Release the client, take another and try again.',
    );
    for (const pool of [this.pool, this.control, this.claims]) pool.evict(reason);
  }

  async close(reason: Error): Promise<void> {
    await Promise.all([this.pool.close(reason), this.control.close(reason), this.claims.close(reason)]);
  }

  /**
   * Before a new connection is used. The server may have restarted since the last probe, in another role or having
   * replayed less. Or a switchover has fenced it, which ends only the connections from before.
   */
  private async probeFor(connection: NodeConnection): Promise<void> {
    const wasFenced = this.monitor.isFenced;
    if ((await within(PROBE_WAIT_MS, this.monitor.probe(), true)) !== TIMED_OUT) return;
    if (wasFenced || this.monitor.identity?.role !== 'primary') return;
    const [mark] = await connection.rows(`select pg_catalog.current_setting('${FENCED_SETTING}', true)`);
    if (!mark?.[0]) return;
    const message = `a failover or a switchover has fenced node "${this.name}".`;
    connection.destroy(new YardError('PGYARD_CONNECTION_LOST', message, 'try again.'));
  }
}
