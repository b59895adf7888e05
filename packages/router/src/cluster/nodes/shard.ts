import { describeError, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import { ShardMonitor } from '@pgyard/replica-health/internal';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { Options } from '../../config/options';
import { Node, type NodeHooks } from './node';
import type { NodeConfig } from './node-config';

/** How often the nodes are probed while a statement is waiting for one. */
const URGENT_PROBE_MS = 100;

/** A primary with its replicas. */
export class Shard {
  readonly monitor: ShardMonitor;
  nodes: readonly Node[] = [];
  /** The node that takes writes, if it is answering. */
  primary: Node | undefined;
  /** The replicas cannot serve anything from before this moment: they may lack rows that have moved here. */
  changedAt = -Infinity;
  /** Reads that are on the primary for want of a replica. */
  fallbacks = 0;
  private primaryLostAt = -Infinity;
  private lastPrimary: Node | undefined;
  private closed: Error | undefined;
  private nextChange: Promise<void> | undefined;

  constructor(
    /** The home shard learns its name from the map. */
    public name: ShardName,
    readonly isHome: boolean,
    configs: readonly NodeConfig[],
    readonly options: Options,
    private readonly hooks: NodeHooks,
  ) {
    const { maxLagMs, probeIntervalMs, nodeTimeoutMs } = options;
    const Client = options.pg.Client as typeof pg.Client | undefined;
    this.monitor = new ShardMonitor({ nodes: [], maxLagMs, probeIntervalMs, nodeTimeoutMs, Client });
    this.monitor.on('update', () => this.update());
    for (const config of configs) this.add(config);
  }

  add(config: NodeConfig): void {
    const monitor = this.monitor.add({ name: config.name, connection: config.connection });
    this.nodes = [...this.nodes, new Node(config, monitor, this.options, this.hooks)];
  }

  /** The primary, or while there is none a replica that is in use. */
  anyNode(): Node | undefined {
    return this.primary ?? this.nodes.find(({ monitor }) => this.monitor.takesReads(monitor));
  }

  /** Lets running work end, for at most `timeoutMs`. */
  async remove(node: Node, timeoutMs: number): Promise<void> {
    node.draining = true;
    const reason = new YardError('PGYARD_CONNECTION_LOST', `node "${node.name}" was removed.`, 'try again.');
    if ((await within(timeoutMs, node.pool.drain(reason))) === TIMED_OUT) node.pool.destroyAll(reason);
    this.nodes = this.nodes.filter((other) => other !== node);
    this.monitor.remove(node.monitor);
    await node.close(reason);
  }

  async retire(timeoutMs: number): Promise<void> {
    await Promise.all(this.nodes.map((node) => this.remove(node, timeoutMs)));
    await this.close(new YardError('PGYARD_SHARD_UNKNOWN', `shard "${this.name}" was removed.`, 'try again.'));
  }

  /** `nodeWaitMs` after the statement arrived, or after the primary went away if that was later. */
  waitDeadline(arrivedAt: number): number {
    return Math.max(arrivedAt, this.primaryLostAt) + this.options.nodeWaitMs;
  }

  async waitForPrimary(arrivedAt: number): Promise<Node> {
    await this.monitor.settled;
    const deadline = this.waitDeadline(arrivedAt);
    for (;;) {
      if (this.primary) return this.primary;
      const refusal = this.refusal();
      // pg.Pool would try again for each statement, and the password may have been put right meanwhile.
      if (refusal) await within(this.options.nodeTimeoutMs, this.expected?.monitor.probe() ?? Promise.resolve());
      if (!this.primary && refusal && this.refusal()) throw this.refusal() ?? refusal;
      if (!this.primary && !(await this.changeBefore(deadline))) throw this.noPrimary();
    }
  }

  /** Probes the primary and then its replicas, so that their lag is known. */
  async measure(): Promise<void> {
    await this.monitor.settled;
    await this.primary?.probe();
    await Promise.all(this.nodes.filter(({ monitor }) => monitor.liveness === 'up').map((node) => node.probe()));
  }

  /** Asks the replicas whether one has been promoted, now rather than at the next probe. */
  async checkRoles(): Promise<void> {
    const replicas = this.nodes.filter(
      ({ monitor }) => monitor.liveness === 'up' && monitor.identity?.role === 'replica',
    );
    await Promise.all(replicas.map((node) => node.probe()));
  }

  /** Probes the nodes that are away and waits for news. False once the deadline has passed. */
  async changeBefore(deadline: number): Promise<boolean> {
    if (this.closed) throw this.closed;
    const left = deadline - performance.now();
    if (left <= 0) return false;
    this.nextChange ??= this.probeUrgently();
    await within(left, this.nextChange);
    return true;
  }

  /** Fails as pg.Pool's `connect` would, if there is no node to talk to at all. */
  async checkReachable(): Promise<void> {
    await this.monitor.settled;
    // The last probe may be from before the server came up.
    if (this.unreachable()) await this.nodes[0]?.probe();
    const error = this.unreachable();
    if (error) throw error;
  }

  /** Why no node can be reached at all, as pg would report it. */
  private unreachable(): Error | undefined {
    // A node that has answered before may be restarting, and one that is only slow may be the primary.
    const hasHope = this.nodes.some(({ monitor }) => monitor.identity !== undefined || monitor.liveness === 'suspect');
    return hasHope ? this.refusal() : this.nodes[0]?.monitor.error;
  }

  async close(reason: Error): Promise<void> {
    this.closed = reason;
    this.primary = undefined;
    this.monitor.stop();
    await Promise.all(this.nodes.map((node) => node.close(reason)));
  }

  private async probeUrgently(): Promise<void> {
    const had = this.primary;
    for (const { monitor } of this.nodes) {
      monitor.doubtIdentity();
      void monitor.probe(-Infinity);
    }
    let listener = (): void => undefined;
    const found = new Promise<void>((resolve) => (listener = () => (this.primary !== had ? resolve() : undefined)));
    this.monitor.on('update', listener);
    await within(URGENT_PROBE_MS, found);
    this.monitor.off('update', listener);
    this.nextChange = undefined;
  }

  /** The node that should be the primary is alive but will not let us in: a wrong password or database, which waiting does not cure. */
  refusal(): Error | undefined {
    const error = this.expected?.monitor.error;
    const state = sqlStateOf(error);
    return !this.primary && (state?.startsWith('28') || state === '3D000') ? error : undefined;
  }

  /** The last primary, or before there was one the first node. */
  private get expected(): Node | undefined {
    const node = this.lastPrimary && this.nodes.includes(this.lastPrimary) ? this.lastPrimary : this.nodes[0];
    return node && this.monitor.isDeposed(node.monitor) ? undefined : node;
  }

  private noPrimary(): YardError {
    const { election } = this.monitor;
    if (election.kind === 'rivals') {
      return new YardError(
        'PGYARD_SPLIT_BRAIN',
        `shard "${this.name}" has several primaries on one timeline: ${election.primaries.map(({ name }) => name).join(', ')}.`,
        'stop all but one. Writes resume by themselves.',
      );
    }
    const states = this.monitor.status().map(({ name, role, error }) => `${name}: ${error ?? role}`);
    const cause = this.expected?.monitor.error;
    return new YardError(
      'PGYARD_NO_PRIMARY',
      `shard "${this.name}" has no primary that answers (${states.join('; ')}). The statement was not sent.`,
      `start the primary or promote a replica, then try again. nodeWaitMs (${this.options.nodeWaitMs}) is how long statements wait.`,
      cause && { cause },
    );
  }

  private update(): void {
    if (this.closed) return;
    const { primary } = this.monitor;
    if (this.primary && !primary) this.primaryLostAt = performance.now();
    this.primary = this.nodes.find(({ monitor }) => monitor === primary);
    this.lastPrimary = this.primary ?? this.lastPrimary;
    for (const node of this.nodes) {
      node.followSuccession(this.monitor.isDeposed(node.monitor), this.name);
      node.followLiveness(() => {
        const why = node.monitor.error ? describeError(node.monitor.error) : `node "${node.name}" does not answer.`;
        return new YardError('PGYARD_NODE_SILENT', `shard "${this.name}": ${why}`, 'check the server and the network.');
      });
    }
  }
}
