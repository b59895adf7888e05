import { settleAll } from '@pgyard/errors';
import { NO_SEQUENCES, type SequenceUse } from '@pgyard/planner';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { expectsLateClaims } from '../../claims/expect-claims';
import type { Topology } from '../../cluster/map/topology';
import type { Lease } from '../../cluster/nodes/lease';
import type { Node } from '../../cluster/nodes/node';
import type { Shard } from '../../cluster/nodes/shard';
import { noteAnswer } from '../../cluster/rows/note-sightings';
import type { RowMemory } from '../../cluster/rows/row-memory';
import type { CommitContext } from '../../commit/two-phase';
import type { Connection } from '../../driver/connection';
import type { Job } from '../../session/job';
import type { NewIds } from '../../session/new-ids';
import type { Session } from '../../session/session';
import type { Transaction } from '../../session/transaction';
import type { StatementStats } from '../prepared/statement-stats';
import { followMap, sourceToJoinFirst } from './during-move';
import type { RetryBudget } from './retry-budget';
import type { ShardAccess } from './shard-access';
import { relayOn, startRelay } from './start-relay';

/** What the attempts of one pool share. */
export interface AttemptContext extends CommitContext {
  readonly retries: RetryBudget;
  readonly rows: RowMemory;
}

/** One attempt at one statement, with the connections that it has taken. Every sender and executor works through it. */
export class Attempt implements ShardAccess {
  readonly leases: Lease[] = [];
  readonly transaction: Transaction | undefined;
  /** Set if it may be sent as a prepared statement, or on a shared connection. */
  stats: StatementStats | undefined;
  /** Those that the router has drawn for it. */
  newIds: NewIds | undefined;
  /** The answer to come, if the statement has been sent already. */
  sent: Promise<pg.QueryResult> | undefined;
  /** The replica that it was sent to has stopped answering probes since. */
  isOverdue = false;
  /** The leases that could not be had at once, and how many of them have not arrived. */
  private awaited: Map<ShardName, Promise<Lease>> | undefined;
  private outstanding = 0;
  /** The transaction is joining the source of a move, which this statement may not use itself. */
  private joiningSource: Lease | Promise<Lease> | undefined;

  constructor(
    readonly context: AttemptContext,
    readonly session: Session,
    /** Replaced if its answer shows more of its effects. */
    public job: Job,
    /** Replicas not to use. */
    readonly avoid = new Set<Node>(),
    /** How many attempts came before it. */
    readonly number = 0,
  ) {
    this.transaction = session.transaction;
    this.newIds = job.newIds;
  }

  get topology(): Topology {
    return this.context.topology;
  }

  get retries(): RetryBudget {
    return this.context.retries;
  }

  get rows(): RowMemory {
    return this.context.rows;
  }

  get home(): ShardName {
    return this.session.home.name;
  }

  get inTransaction(): boolean {
    return this.transaction !== undefined;
  }

  next(job = this.job): Attempt {
    const next = new Attempt(this.context, this.session, job, this.avoid, this.number + 1);
    next.stats = this.stats;
    return next;
  }

  /** Whether an earlier commit must be finished on that shard before anything is sent to it. */
  mustSettle(shard: Shard): boolean {
    return this.context.resolver.owes(shard);
  }

  /** Whether a move may have passed that connection by, so that its answer counts only once the primary agrees. */
  doubtsAnswer(lease: Lease): boolean {
    const { basis } = this.job;
    return !this.transaction && basis !== undefined && this.topology.fence.doubtsAnswer(lease, basis.map.version);
  }

  /** Must come before the caller hears of the statement's end. */
  recordWrites(): void {
    const { session, job, transaction, leases } = this;
    if (transaction && expectsLateClaims(job)) transaction.claims.mayComeLate = true;
    if (transaction) return transaction.recordWrites(job, leases);
    if (job.effects.changesSchema) session.schema.shared.forget();
    if (job.effects.writes)
      for (const lease of leases) if (!lease.onReplica) session.markWrite(lease.shard, job.request);
  }

  /** Remembers the rows that a shard's answer shows it to have. */
  noteAnswer(shard: ShardName, result: pg.QueryResult | undefined): void {
    const { sightings, values } = this.job;
    if (sightings && result) noteAnswer(this.rows, sightings, values, shard, result);
  }

  async transactionTime(): Promise<string | undefined> {
    return (await this.session.transaction?.clock.read(false))?.transactionTime;
  }

  connection(shard: ShardName): Connection | Promise<Connection> {
    const lease = this.leaseSoon(shard);
    return lease instanceof Promise ? lease.then(({ connection }) => connection) : lease.connection;
  }

  async lease(name: ShardName): Promise<Lease> {
    return this.leaseSoon(name);
  }

  /** Fails only once no connection is still on its way. */
  leaseAll(names: readonly ShardName[]): Promise<Lease[]> {
    return settleAll(names.map((name) => this.lease(name)));
  }

  /** No promise if there is nothing to wait for, as is usual. It may throw. */
  leaseSoon(name: ShardName): Lease | Promise<Lease> {
    const known = this.awaited?.get(name) ?? this.leases.find(({ shard }) => shard.name === name);
    if (known) return known;
    const shard = this.topology.shard(name);
    const mustPrepare = this.mustSettle(shard) || (this.transaction && this.job.basis?.map.document.move);
    const chosen = mustPrepare ? this.chooseLater(shard) : this.choose(shard);
    if (!(chosen instanceof Promise) && this.takeIfReady(chosen)) return chosen;
    this.outstanding++;
    const lease = this.admit(shard, chosen);
    (this.awaited ??= new Map()).set(name, lease);
    return lease;
  }

  /** Makes a lease the statement's own, unless it would have to be admitted first. */
  takeIfReady(lease: Lease): boolean {
    const { session, job } = this;
    if (job.request.state === 'abandoned' || session.running.isStopped) return false;
    if (!this.transaction && session.heldIds.hasLapsed) return false;
    if (job.effects.relay && relayOn(lease.shard.isHome, job)) return false;
    if (session.sequences.mustPrepare(lease, sequenceUseOn(lease, job))) return false;
    const map = this.fencingMap(lease.shard);
    if (map && (!this.topology.fence.passes(lease, map.version) || isBehind(lease, map))) return false;
    this.take(lease);
    this.noteUse(lease);
    return true;
  }

  /** Whether a connection may still arrive, which nobody would then give back. */
  get isWaiting(): boolean {
    return this.outstanding > 0;
  }

  async settled(): Promise<void> {
    if (this.awaited) await Promise.allSettled(this.awaited.values());
  }

  private async chooseLater(shard: Shard): Promise<Lease> {
    const { session, job } = this;
    const { topology, resolver } = this.context;
    if (resolver.owes(shard))
      await session.running.wait(
        `an earlier commit on shard "${shard.name}"`,
        resolver.settle(shard, job.request.arrivedAt),
      );
    const source = session.transaction && sourceToJoinFirst(session, job, shard, topology.fence);
    if (source !== undefined) this.joiningSource = this.awaited?.get(source) ?? this.choose(topology.shard(source));
    if (this.joiningSource) await this.joiningSource;
    return this.choose(shard);
  }

  private choose(shard: Shard): Lease | Promise<Lease> {
    const { session, job } = this;
    const { request, route, role } = job;
    if (session.transaction)
      return session.transaction.lease(shard, job, () => session.requirement(shard, route, request));
    const primaryWillDo = role.role === 'either' && (shard.primary !== undefined || !shard.monitor.isSettled);
    const hasOnlyPrimary = shard.nodes.length === 1 && shard.primary !== undefined;
    if (role.role === 'primary' || primaryWillDo || hasOnlyPrimary)
      return session.leases.primary(shard, request.arrivedAt);
    return session.leases.reader(shard, session.requirement(shard, route, request), this.avoid, request.arrivedAt);
  }

  private async admit(shard: Shard, chosen: Lease | Promise<Lease>): Promise<Lease> {
    const { session, job } = this;
    let lease = await chosen;
    const map = this.fencingMap(shard);
    if (map && !this.topology.fence.passes(lease, map.version)) {
      lease = await session.leases.admit(lease, map.version, ({ node }) => (this.avoid.add(node), this.choose(shard)));
    }
    this.outstanding--;
    this.take(lease);
    if (map && isBehind(lease, map)) await followMap(session, map, lease);
    const relay = relayOn(shard.isHome, job);
    if (relay && this.transaction) await startRelay(lease, relay, this.transaction);
    await session.sequences.prepare(lease, sequenceUseOn(lease, job));
    if (!this.transaction && session.heldIds.hasLapsed) await session.heldIds.confirm();
    if (job.request.state === 'abandoned') throw new Error('Query read timeout');
    session.running.check();
    this.noteUse(lease);
    return lease;
  }

  private take(lease: Lease): void {
    this.leases.push(lease);
    this.session.trace?.routed(this, lease);
  }

  private noteUse(lease: Lease): void {
    const { session, job } = this;
    session.running.sending(job.plan.kind === 'single' || job.plan.kind === 'anywhere');
    session.sequences.mayDraw(lease, sequenceUseOn(lease, job));
    if (job.clock) session.transaction?.clock.askedOn(lease, job);
  }

  private fencingMap(shard: Shard): ShardMap | undefined {
    const { basis, effects } = this.job;
    if (!basis?.staysHome || !shard.isHome || this.session.transaction) return basis?.map;
    // A cascade or a trigger may reach a listed table, and only an admitted connection is known to be a router's.
    return effects.writes && basis.map.document.routersOnly ? basis.map : undefined;
  }
}

/** What the statement does with sequences on this connection, as opposed to in the router or on another shard. */
function sequenceUseOn({ shard, onReplica }: Lease, { effects: { sequences }, plan, hasIds }: Job): SequenceUse {
  if (sequences === NO_SEQUENCES || onReplica) return NO_SEQUENCES;
  const isSplit = plan.kind === 'copy-in' && plan.load.kind === 'split';
  const runsThere = plan.kind === 'single' || isSplit || (plan.kind === 'parts' && !plan.reference);
  if (!runsThere && !shard.isHome) return NO_SEQUENCES;
  return hasIds || isSplit ? { ...sequences, ownDefaults: [] } : sequences;
}

function isBehind({ connection }: Lease, map: ShardMap): boolean {
  return (connection.mapLock?.checkedFor ?? Infinity) < map.version;
}
