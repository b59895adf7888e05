import { asError, sqlStateOf, YardError } from '@pgyard/errors';
import { EventEmitter } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { policyOf } from './options';
import type { FailoverOptions, Policy } from './options';
import { reconcileShard } from './reconcile-shard';
import { Term } from './term';
import type { FailoverEvent, Report } from './term';
import { ShardInspector } from './shard-inspector';
import { Witness } from './witness';

/** A warning that keeps coming up is emitted again this often. */
const REPEAT_MS = 60_000;
/** A wrong password, a missing database, or a role that is not a superuser. */
const MISCONFIGURED = ['28', '3D000', '42501'];

/**
 * Watches one shard, and promotes a standby when its primary fails. Any number may run: only the one that holds the
 * lease acts. Emits `event` with a `FailoverEvent`.
 */
export class FailoverMonitor extends EventEmitter<{ event: [event: FailoverEvent] }> {
  private readonly policy: Policy;
  private readonly inspector: ShardInspector;
  private readonly stopping = new AbortController();
  private readonly complaints = new Map<string, number>();
  private witness: Witness | undefined;
  private term: Term | undefined;
  private running: Promise<void> | undefined;
  private stuckSince: number | undefined;
  private standAsideUntil = 0;
  private wasLeading: boolean | undefined;

  /** Throws `PGYARD_OPTION_INVALID` for an option that is not valid. It connects to nothing until `start`. */
  constructor(options: FailoverOptions) {
    super();
    this.policy = policyOf(options);
    this.inspector = new ShardInspector(this.policy.members, this.policy.probeTimeoutMs);
  }

  /** Whether this monitor holds the lease, and so is the one that acts. */
  get isLeading(): boolean {
    return this.term?.signal.aborted === false;
  }

  /**
   * Starts watching, and resolves after the first round of probes. Rejects if that shows a mistake which waiting will
   * not cure, such as a wrong password.
   */
  async start(): Promise<void> {
    if (this.running) return;
    const first = this.round();
    this.running = first.then((error) => (isMisconfigured(error) ? undefined : this.loop(error)));
    const error = await first;
    if (!error || !isMisconfigured(error)) return;
    await this.stop();
    throw error;
  }

  /** Stops for good, and gives up the lease. Another monitor finishes a failover that is under way. */
  async stop(): Promise<void> {
    this.stopping.abort();
    this.term?.end();
    this.inspector.close();
    await this.running;
    await this.term?.release();
    this.witness?.close();
  }

  private async loop(firstError: Error | undefined): Promise<void> {
    const { signal } = this.stopping;
    for (let error = firstError, startedAt = performance.now(); !signal.aborted;) {
      if (error instanceof YardError) {
        this.report(isBlocked(error) ? 'blocked' : 'warning', error.message, error.hint);
      } else if (error) this.report('warning', error.message);
      await this.standAsideIfStuck(error !== undefined);
      const pauseMs = Math.max(0, startedAt + this.policy.probeIntervalMs - performance.now());
      await sleep(pauseMs, undefined, { signal }).catch(() => undefined);
      startedAt = performance.now();
      if (!signal.aborted) error = await this.round();
    }
  }

  /** One round of probes and actions. Resolves to the error that ended it early, if any. */
  private async round(): Promise<Error | undefined> {
    try {
      this.witness ??= new Witness(this.policy, await this.inspector.identify());
      const term = await this.lead(this.witness);
      // Also without the lease, so that a successor knows at once how long the primary has been away.
      const states = await this.inspector.inspectAll();
      for (const { error } of this.inspector.misses.values()) this.report('warning', error.message);
      if (term && !this.stopping.signal.aborted) await reconcileShard(term, states, this.inspector);
      return undefined;
    } catch (error) {
      return isBlocked(error) && (await this.hasLostLease()) ? undefined : asError(error);
    }
  }

  /** A switchover takes the lease without notice. A monitor must not report the switchover's changes as a fault. */
  private async hasLostLease(): Promise<boolean> {
    const failure: unknown = await this.term?.renew().catch(asError);
    return failure instanceof YardError && failure.code === 'PGYARD_LEASE_LOST';
  }

  private async lead(witness: Witness): Promise<Term | undefined> {
    if (this.isLeading) return this.term;
    if (performance.now() < this.standAsideUntil) return undefined;
    const entry = await witness.acquire(false);
    this.term = entry && new Term(this.policy, witness, entry, this.report);
    if (this.isLeading !== this.wasLeading)
      this.report('info', entry ? 'This monitor has the lease.' : 'Another process has the lease.');
    this.wasLeading = this.isLeading;
    return this.term;
  }

  /** Gives up the lease after failing for its whole length, since another monitor may reach more of the shard. */
  private async standAsideIfStuck(isStuck: boolean): Promise<void> {
    const { leaseMs, probeIntervalMs, probeTimeoutMs } = this.policy;
    this.stuckSince = isStuck && this.isLeading ? (this.stuckSince ?? performance.now()) : undefined;
    if (this.stuckSince === undefined || performance.now() - this.stuckSince < leaseMs) return;
    this.stuckSince = undefined;
    await this.term?.release();
    this.standAsideUntil = performance.now() + probeIntervalMs + probeTimeoutMs;
  }

  private readonly report: Report = (kind, message, hint) => {
    if (this.stopping.signal.aborted) return;
    const now = performance.now();
    for (const [said, at] of this.complaints) if (kind === 'step' || now - at > REPEAT_MS) this.complaints.delete(said);
    if (this.complaints.has(message)) return;
    if (kind === 'warning' || kind === 'blocked') this.complaints.set(message, now);
    this.emit('event', { kind, shard: this.policy.shard, message, ...(hint !== undefined && { hint }) });
  };
}

function isBlocked(error: unknown): boolean {
  return error instanceof YardError && error.code === 'PGYARD_FAILOVER_BLOCKED';
}

function isMisconfigured(error: Error | undefined): boolean {
  const state = sqlStateOf(error?.cause) ?? '';
  const isInvalid = error instanceof YardError && error.code === 'PGYARD_WITNESS_INVALID';
  return isInvalid || MISCONFIGURED.some((start) => state.startsWith(start));
}
