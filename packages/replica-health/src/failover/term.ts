import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import { connectAsMonitor } from './connect-as-monitor';
import type { Member, Policy } from './options';
import { waitUntil } from './poll';
import type { ShardRecord } from './record';
import type { Entry, Witness } from './witness';

/** Something that a monitor or a switchover did or found. */
export interface FailoverEvent {
  /** A `step` is also recorded in the witness. `blocked` says why nobody is promoted. */
  readonly kind: 'info' | 'step' | 'warning' | 'blocked';
  /** The name of the shard. */
  readonly shard: string;
  /** What happened, in words. */
  readonly message: string;
  /** What to do about it, if anything. */
  readonly hint?: string;
}

export type Report = (kind: FailoverEvent['kind'], message: string, hint?: string) => void;

const ACTION_TIMEOUT_MS = 10_000;
const STEPS_KEPT = 50;
const SESSION_NAME = 'pgyard monitor, term ';

// Our statements can hold a standby's password, and our commits must not wait for standbys.
const CONTROL_SQL = `set log_statement = none; set log_min_error_statement = panic; set log_min_duration_statement = -1;
  set log_min_duration_sample = -1; set log_transaction_sample_rate = 0; set track_activities = off;
  set pg_stat_statements.track_utility = off; set synchronous_commit = local; set default_transaction_read_only = off`;

const EARLIER_TERMS = `from pg_stat_activity where substring(application_name from '^${SESSION_NAME}(\\d+)$')::numeric < $1`;

/** One period of holding a shard's lease. Every change to a node or to the record goes through it. */
export class Term {
  /** As last stored. Undefined until a monitor has seen the primary. */
  record: ShardRecord | undefined;
  private readonly connections = new Map<Member, AdminConnection>();
  private readonly ending = new AbortController();
  private readonly heartbeat: NodeJS.Timeout;

  constructor(
    readonly policy: Policy,
    private readonly witness: Witness,
    private entry: Entry,
    readonly report: Report,
  ) {
    this.record = entry.record ?? undefined;
    // A failed renewal ends the term. The work in progress notices through `signal` or its closed connections.
    this.heartbeat = setInterval(() => void this.renew().catch(() => undefined), policy.leaseMs / 3);
  }

  get signal(): AbortSignal {
    return this.ending.signal;
  }

  get isPaused(): boolean {
    return this.entry.paused;
  }

  /** The witness's clock at the last renewal. */
  get now(): number {
    return this.entry.now;
  }

  async save(record: ShardRecord, step?: string): Promise<ShardRecord> {
    const steps = step === undefined ? record.steps : [...record.steps, { at: this.now, message: step }];
    const stored = { ...record, steps: steps.slice(-STEPS_KEPT) };
    await this.renew(stored);
    this.record = stored;
    if (step !== undefined) this.report('step', step);
    return stored;
  }

  async renew(record?: ShardRecord): Promise<void> {
    try {
      this.signal.throwIfAborted();
      const entry = await this.witness.renew(this.entry.term, record);
      if (!entry) throw leaseLost();
      this.entry = entry;
    } catch (error) {
      this.end();
      throw error;
    }
  }

  /**
   * The connection on which to change a node. A monitor that was frozen past its lease must not act on waking, so each
   * connects first and checks its lease second, and then ends the sessions of earlier terms. Either the old monitor's
   * check fails, or its session is there to be ended.
   */
  async control(member: Member): Promise<AdminConnection> {
    const known = this.connections.get(member);
    if (known?.isUsable) return known;
    this.signal.throwIfAborted();
    const { term } = this.entry;
    const setUp = `set application_name = '${SESSION_NAME}${BigInt(term)}'; ${CONTROL_SQL}`;
    const connection = await connectAsMonitor(member.name, member.connection, ACTION_TIMEOUT_MS, setUp);
    try {
      await this.renew();
      await waitUntil(
        connection,
        `select count(pg_terminate_backend(pid)) = 0 ${EARLIER_TERMS}`,
        [term],
        'drop an earlier monitor',
      );
      this.signal.throwIfAborted();
    } catch (error) {
      connection.destroy();
      throw error;
    }
    this.connections.set(member, connection);
    return connection;
  }

  /** Lets another monitor take over at once. */
  async release(): Promise<void> {
    this.end();
    // If the witness is away, the lease runs out by itself.
    await this.witness.release(this.entry.term).catch(() => undefined);
  }

  end(): void {
    clearInterval(this.heartbeat);
    this.ending.abort(leaseLost());
    for (const connection of this.connections.values()) connection.destroy();
  }
}

function leaseLost(): YardError {
  return new YardError(
    'PGYARD_LEASE_LOST',
    "this process no longer holds the shard's lease.",
    'whoever has it goes on from the record in the witness. See "pgyard monitor --status".',
  );
}
