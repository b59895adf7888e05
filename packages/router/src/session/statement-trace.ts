import { AsyncResource } from 'node:async_hooks';
import { redacted, type Statement } from '@pgyard/planner';
import { errorCodeOf } from '../cluster/events/error-code';
import type {
  CommitEvent,
  FallbackEvent,
  FoundBy,
  NodeVisit,
  PoolEvents,
  StatementEvent,
} from '../cluster/events/events';
import type { Listeners } from '../cluster/events/listeners';
import type { MapChanged } from '../cluster/map/map-changed';
import type { Lease } from '../cluster/nodes/lease';
import type { Node } from '../cluster/nodes/node';
import type { Shard } from '../cluster/nodes/shard';
import type { Options } from '../config/options';
import type { QueryCallback } from '../driver/submittables';
import type { Job } from './job';
import { placeOf, Visit } from './node-visit';
import type { Request } from './request';

type Traced = 'route' | 'statement' | 'slow' | 'retry' | 'fallback' | 'commit';

const EVENTS: readonly Traced[] = ['route', 'statement', 'slow', 'retry', 'fallback', 'commit'];

/** What a node was chosen for, and the replicas that were ruled out. */
interface Routing {
  readonly job: Job;
  readonly inTransaction: boolean;
  readonly avoid: ReadonlySet<Node>;
}

let lastId = 0;

/** Follows one call of `query` and emits its events. None is made while nobody listens. */
export class StatementTrace {
  private statement: Statement | undefined;
  private readonly id = ++lastId;
  /** Listeners run in the caller's async context, where its span or request id is. */
  private readonly caller = new AsyncResource('pgyard');
  private readonly visits = new Map<Lease, Visit>();
  private readonly shared: NodeVisit[] = [];
  private kind: StatementEvent['kind'] = 'control';
  private foundBy: FoundBy | undefined;
  private wasTurnedAway = false;
  private isOver = false;

  private constructor(
    private readonly listeners: Listeners,
    private readonly options: Options,
    private readonly request: Request,
  ) {}

  static start(listeners: Listeners, options: Options, request: Request): StatementTrace | undefined {
    for (const name of EVENTS) if (listeners.hears(name)) return new StatementTrace(listeners, options, request);
    return undefined;
  }

  /** The callback, made to end this trace first. */
  before(done: QueryCallback): QueryCallback {
    return (error, result) => {
      this.end(error ?? undefined);
      done(error, result);
    };
  }

  /** Later ones are its parts, or pgyard's own. */
  analysed(statement: Statement): void {
    this.statement ??= statement;
  }

  planned({ effects }: Job): void {
    if (this.kind !== 'write') this.kind = effects.writes ? 'write' : 'read';
  }

  /** Each step of a search by id says so, and the last one counts. */
  found(by: FoundBy): void {
    this.foundBy = by;
  }

  routed({ job, inTransaction, avoid }: Routing, lease: Lease): void {
    if (this.isOver || this.visits.has(lease)) return;
    const { shard, node, onReplica } = lease;
    const hadReplicas = inTransaction ? lease.isFallback : shard.nodes.length > 1;
    const fellBack = job.role.role === 'replica' && !onReplica && hadReplicas;
    const cause = this.wasTurnedAway ? 'turned-away' : fellBack ? fallbackCause(shard, avoid) : undefined;
    const inTransactionThere = inTransaction ? 'its transaction is on the primary' : undefined;
    const reason = this.reasonFor(job, lease, cause ? `no replica can take it (${cause})` : inTransactionThere);
    this.visits.set(lease, new Visit(lease, reason));
    if (cause) this.emit('fallback', { shard: shard.name, node: node.name, cause });
    this.emit('route', { ...placeOf(lease), reason, waitedMs: performance.now() - this.request.arrivedAt });
  }

  /** A read on a shared connection counts only if it is answered there. Otherwise it is routed afresh. */
  async pipelined<T>(job: Job, lease: Lease, sent: Promise<T>): Promise<T> {
    const [at, startedAt] = [Date.now(), performance.now()];
    const answer = await sent;
    if (!answer || this.isOver) return answer;
    const decision = { ...placeOf(lease), reason: this.reasonFor(job, lease) };
    this.shared.push({ at, ...decision, durationMs: performance.now() - startedAt, errorCode: undefined });
    this.emit('route', { ...decision, waitedMs: startedAt - this.request.arrivedAt });
    return answer;
  }

  retried(culprit: Lease, error: unknown, next: Job): void {
    const errorCode = errorCodeOf(error);
    const visit = this.visits.get(culprit);
    if (visit) visit.errorCode ??= errorCode;
    this.wasTurnedAway = culprit.onReplica && next.role.role === 'primary';
    this.emit('retry', { shard: culprit.shard.name, node: culprit.node.name, cause: 'error', errorCode });
  }

  replanned({ place, code }: MapChanged): void {
    this.emit('retry', { ...place, cause: 'error', errorCode: code });
  }

  hedged({ job, avoid }: Routing, first: Lease, spare: Lease): void {
    this.emit('retry', { shard: first.shard.name, node: first.node.name, cause: 'hedge', errorCode: undefined });
    this.routed({ job, inTransaction: false, avoid: new Set([...avoid, first.node]) }, spare);
  }

  /** A COMMIT goes to the nodes that its transaction has been to. */
  committing(participants: readonly Lease[]): void {
    for (const lease of this.isOver ? [] : participants) {
      if (!this.visits.has(lease)) this.visits.set(lease, new Visit(lease, 'its transaction has been there'));
    }
  }

  /** Follows one step of a commit across shards. Its failure ends the commit, as does the success of the last. */
  async acrossShards<T>(writers: readonly Lease[], step: Promise<T>, isLast: boolean): Promise<T> {
    const startedAt = performance.now();
    const shards = writers.map(({ shard }) => shard.name);
    const report = (outcome: CommitEvent['outcome']): void =>
      this.emit('commit', { shards, outcome, durationMs: performance.now() - startedAt });
    try {
      const result = await step;
      if (isLast) report('committed');
      return result;
    } catch (error) {
      report(errorCodeOf(error) === 'PGYARD_OUTCOME_UNKNOWN' ? 'unknown' : 'rolled-back');
      throw error;
    }
  }

  /** As `explain` gives it, and with what kept a read off the replicas. */
  private reasonFor({ plan, role }: Job, { onReplica }: Lease, obstacle = 'the shard has no replica'): string {
    const why = role.role === 'replica' && !onReplica ? `${role.reason}, but ${obstacle}` : role.reason;
    return this.options.sharding ? `${plan.reason}; ${why}` : why;
  }

  private end(error: Error | undefined): void {
    if (this.isOver) return;
    this.isOver = true;
    const code = error && errorCodeOf(error);
    const nodes = [...this.shared, ...[...this.visits.values()].map((visit) => visit.end(code))];
    // A cursor or a stream is told of its error directly.
    const errorCode = code ?? (this.request.submittable && nodes.find((visit) => visit.errorCode)?.errorCode);
    const { kind, foundBy } = this;
    const durationMs = performance.now() - this.request.arrivedAt;
    const details = { kind, durationMs, nodes, errorCode, ...(foundBy && { foundBy }) };
    this.emit('statement', details);
    if (details.durationMs >= this.options.slowMs) this.emit('slow', details);
  }

  private emit<Name extends Traced>(name: Name, details: Omit<PoolEvents[Name], 'id' | 'at' | 'sql'>): void {
    if (!this.listeners.hears(name)) return;
    const sql = this.statement ? redacted(this.statement) : '(SQL that was not read)';
    const event = { id: this.id, at: Date.now(), sql, ...details } as PoolEvents[Name];
    this.caller.runInAsyncScope(() => this.listeners.tell(name, event));
  }
}

/** Why no replica took a read, judged by the one that came closest. `avoid` has those that have failed it. */
function fallbackCause({ nodes, primary, monitor }: Shard, avoid: ReadonlySet<Node>): FallbackEvent['cause'] {
  const offered = nodes.filter((node) => node !== primary && !node.draining && node.config.weight > 0);
  if (offered.length === 0) return 'draining';
  const sound = offered.filter((node) => !avoid.has(node));
  if (sound.some((node) => monitor.takesReads(node.monitor))) return 'behind';
  return sound.some((node) => monitor.takesReads(node.monitor, Infinity)) ? 'lagging' : 'unavailable';
}
