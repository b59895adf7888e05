import { YardError } from '@pgyard/errors';
import { ANY_LISTED, COMPUTED_NAME, redefines, type Route, type TransactionModes } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { CLAIMS_SETTING } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { catchUp, isFresh } from '../cluster/freshness/choose-replica';
import type { Requirement } from '../cluster/freshness/requirement';
import { located } from '../cluster/nodes/failures';
import { TRANSACTION_MARK_SQL } from '../cluster/map/router-mark';
import type { Lease } from '../cluster/nodes/lease';
import type { Node } from '../cluster/nodes/node';
import type { Shard } from '../cluster/nodes/shard';
import type { SettingValues } from '../config/settings';
import { isConnectionFailure } from '../driver/connection';
import type { Job } from './job';
import type { Leases } from './leases';
import { readSettings, settingNames, type StateTracker } from './state-tracker';
import type { TransactionClaims } from './transaction-claims';
import { TransactionClock } from './transaction-clock';
import { TransactionWork } from './transaction-work';

/**
 * - `open`: it takes statements.
 * - `failed`: one has failed, so it takes only a rollback.
 * - `ending`: its commit or rollback is under way.
 */
export type TransactionState = 'open' | 'failed' | 'ending';

const TRANSITIONS: Record<TransactionState, readonly TransactionState[]> = {
  open: ['failed', 'ending'],
  failed: ['open', 'ending'],
  ending: [],
};

/** Something that a node must be told when it joins. */
interface Step {
  readonly sql: string;
  readonly savepoint?: string;
  /** Of a savepoint: how far the transaction's claims had come. */
  readonly claims?: number;
  /** Of a savepoint: how many checks of foreign keys had been deferred. */
  readonly deferred?: number;
  /** It set a mode under a savepoint, which holds only as long as that does. */
  readonly isMode?: boolean;
  /** What statement_timeout is from here on. */
  readonly timeout?: string | undefined;
  /** Values that it sets locally, and which may outlast the transaction on the shard that they came from. */
  readonly lasting?: SettingValues;
}

interface Part {
  readonly lease: Lease;
  /** On a replica: each statement takes a new snapshot, so the rest may as well run on the primary. */
  readonly readCommitted: boolean;
  hasQueried: boolean;
}

/** How long a read-only transaction waits for its replica before it moves to the primary. */
const CATCH_UP_MS = 500;
/** The line break ends a trailing comment. */
const STEP_BREAK = '\n;';
const MAX_JOIN_ATTEMPTS = 4;
const TAKE_NO_SNAPSHOT = ['set', 'show', 'fetch', 'close'];
/** Without it, a shard refuses to make a claim. */
const HEAR_CLAIMS_SQL = `set local ${CLAIMS_SETTING} = 0`;
const ABORT_SQL = `do $$ begin raise in_failed_sql_transaction using message = 'pgyard: the transaction failed elsewhere'; end $$`;

/**
 * A transaction block. Nothing is sent until a statement says where it is needed; each shard then joins with one
 * connection, and is told all that has been set so far.
 */
export class Transaction {
  /** The shards that it may have changed. */
  readonly wrote = new Set<Shard>();
  changedSchema = false;
  /** In a way that other routers must hear of. */
  redefined = false;
  changedSettings = false;
  /** Others that have seen its commit on one shard must be able to wait for the rest: see `reference-lock.ts`. */
  mustBeAwaited = false;
  /** The shards on which it may have deleted rows. */
  readonly deletedOn = new Set<Shard>();
  readonly work = new TransactionWork();
  /** Shards whose unowned rows its snapshots may show, even once they have been deleted. */
  withUnownedRows: Set<ShardName> | undefined;
  /** Where a cursor that a function opened is to be found. */
  lastShard: Shard | undefined;
  mayHaveOpenedCursor = false;
  readonly clock = new TransactionClock();
  private phase: TransactionState = 'open';
  private readonly parts = new Map<Shard, Part>();
  private steps: Step[];
  private readonly lastingSettings = new Set<string>();
  /** It holds a cursor or a setting that could not be made again on another node. */
  private tied = false;

  constructor(
    /** Its BEGIN and any SET TRANSACTION, which a chained transaction starts with too. */
    public openingSql: string,
    public modes: TransactionModes,
    /** That of its BEGIN, under those of its statements. */
    readonly route: Route,
    private readonly leases: Leases,
    private readonly tracker: StateTracker,
    readonly claims: TransactionClaims,
    /** The cluster may have constraints that are checked across shards. */
    private readonly hearsClaims: () => boolean,
  ) {
    this.steps = [{ sql: openingSql }];
  }

  get state(): TransactionState {
    return this.phase;
  }

  /** None of its work can be committed any more. */
  get isDoomed(): boolean {
    return this.phase === 'failed' && !this.isUnderSavepoint();
  }

  get participants(): Lease[] {
    return [...this.parts.values()].map(({ lease }) => lease);
  }

  get hasJoinedAny(): boolean {
    return this.parts.size > 0;
  }

  /** As the server shows it, if the transaction has set it. */
  get statementTimeout(): string | undefined {
    return this.steps.findLast(({ timeout }) => timeout !== undefined)?.timeout;
  }

  /** What opens it, if its BEGIN is one statement, no node has had it yet, and the first node must be a primary. */
  get bareBegin(): readonly string[] | undefined {
    const isBare = this.parts.size === 0 && this.steps.length === 1 && !this.openingSql.includes(STEP_BREAK);
    if (!isBare || this.allowsReplicas()) return undefined;
    return this.hearsClaims() ? [this.openingSql, HEAR_CLAIMS_SQL] : [this.openingSql];
  }

  /** Its connection to that shard, if it has one. */
  leaseOn(shard: Shard): Lease | undefined {
    return this.parts.get(shard)?.lease;
  }

  /** Takes in a connection that has been sent `bareBegin` with this job. */
  joined(lease: Lease, job: Job): void {
    const part = { lease, readCommitted: false, hasQueried: false };
    lease.inTransaction = true;
    this.parts.set(lease.shard, part);
    this.use(part, job);
  }

  hasSavepoint(name: string): boolean {
    return this.steps.some(({ savepoint }) => savepoint === name);
  }

  /** Takes in a connection on which a script has already begun the transaction. */
  adopt(lease: Lease, changedSchema: boolean): void {
    lease.inTransaction = true;
    this.parts.set(lease.shard, { lease, readCommitted: false, hasQueried: true });
    this.wrote.add(lease.shard);
    this.changedSchema = changedSchema;
    if (lease.connection.transactionStatus === 'E') this.moveTo('failed');
  }

  /** After a statement that ran on these connections, whether or not it failed. */
  recordWrites({ statement, effects }: Job, leases: readonly Lease[]): void {
    this.changedSchema ||= effects.changesSchema;
    this.redefined ||= redefines(statement, effects);
    if (!effects.writes) return;
    const tree = statement.parsed?.tree ?? {};
    const mayDelete = !('InsertStmt' in tree || 'UpdateStmt' in tree || statement.references.locksRows);
    for (const { shard, onReplica } of leases) {
      if (!onReplica) this.wrote.add(shard);
      if (mayDelete) this.deletedOn.add(shard);
    }
  }

  lease(shard: Shard, job: Job, requirement: () => Requirement): Lease | Promise<Lease> {
    const part = this.parts.get(shard);
    return part && !part.lease.onReplica ? this.use(part, job) : this.awaitLease(shard, job, requirement);
  }

  private async awaitLease(shard: Shard, job: Job, requirement: () => Requirement): Promise<Lease> {
    const version = job.basis?.map.version;
    let part = this.parts.get(shard);
    if (part?.lease.onReplica && !(await this.suits(part, job, requirement))) {
      await this.leave(part);
      part = await this.join(shard, job.request.arrivedAt, undefined, version);
    }
    const useReplica = this.allowsReplicas() && job.role.role !== 'primary' && job.route.target !== 'primary';
    const asked = job.route.target === 'replica' || shard.options.readFrom === 'replica';
    part ??= await this.join(shard, job.request.arrivedAt, useReplica && asked ? requirement() : undefined, version);
    return this.use(part, job);
  }

  private use(part: Part, job: Job): Lease {
    const { kind } = job.statement.action;
    if (kind !== 'set' && kind !== 'show') part.hasQueried = true;
    if (kind === 'declare' || job.effects.opensCursor || job.effects.need === 'doubt')
      this.tied ||= part.lease.onReplica;
    this.lastShard = part.lease.shard;
    this.mayHaveOpenedCursor ||= job.effects.opensCursor;
    return part.lease;
  }

  /** A connection inside the transaction: the home shard's, or unless `onHome` any that there is. */
  async leaseForLookup(home: Shard, arrivedAt: number, onHome: boolean): Promise<Lease> {
    const part = this.parts.get(home) ?? (onHome ? undefined : this.parts.values().next().value);
    return (part ?? (await this.join(home, arrivedAt, undefined))).lease;
  }

  async changeModes(modes: TransactionModes): Promise<void> {
    if (this.isUnderSavepoint()) return;
    this.modes = {
      readOnly: modes.readOnly ?? this.modes.readOnly,
      isolation: modes.isolation ?? this.modes.isolation,
    };
    if (this.allowsReplicas()) return;
    for (const part of this.parts.values()) if (part.lease.onReplica && !part.hasQueried) await this.leave(part);
  }

  /** A server gives up a failed transaction's locks at once, back to its last savepoint. So must the other shards. */
  async fail(): Promise<void> {
    if (!this.moveTo('failed')) return;
    this.claims.rollBackTo(this.steps.findLast(({ savepoint }) => savepoint !== undefined)?.claims ?? 0);
    const healthy = this.participants.filter(
      ({ connection }) => !connection.busy && connection.transactionStatus === 'T',
    );
    await Promise.allSettled(healthy.map(({ connection }) => connection.run(ABORT_SQL)));
  }

  /** Remembers a statement for the nodes that join later. */
  record(sql: string, savepoint?: string): void {
    this.steps.push(
      savepoint === undefined
        ? { sql }
        : { sql, savepoint, claims: this.claims.mark, deferred: this.work.deferred.length },
    );
  }

  recordModes(sql: string): void {
    const isMode = this.isUnderSavepoint();
    this.steps.push({ sql, isMode });
    if (!isMode) this.openingSql = this.openingSql + STEP_BREAK + sql;
  }

  /** What was set after the savepoint stays; the savepoints do not. */
  releaseSavepoint(name: string): void {
    const index = this.steps.findLastIndex(({ savepoint }) => savepoint === name);
    if (index >= 0)
      this.steps = this.steps.filter((step, at) => at < index || (step.savepoint === undefined && !step.isMode));
  }

  rollBackTo(name: string): void {
    const index = this.steps.findLastIndex(({ savepoint }) => savepoint === name);
    if (index >= 0) this.steps.length = index + 1;
    if (index >= 0) this.claims.rollBackTo(this.steps[index]?.claims ?? 0);
    if (index >= 0) this.work.rollBackTo(this.steps[index]?.deferred ?? 0);
    this.moveTo('open');
  }

  /** Before its commit or rollback. */
  startEnding(): void {
    this.moveTo('ending');
    if (this.changedSettings) this.tracker.expect(this.steps.flatMap(({ lasting }) => lasting ?? []));
  }

  /** After a statement that changed settings on `source`: gives them to the other nodes, now and to come. */
  async shareSettings(source: Lease, { statement, effects, request }: Job): Promise<void> {
    this.changedSettings = true;
    const names = settingNames(effects.settings, request.values);
    if (names.includes('statement_timeout') || names.includes(ANY_LISTED)) {
      const [shown] = await source.connection.rows('show statement_timeout');
      this.steps.push({ sql: '', timeout: shown?.[0] ?? undefined });
    }
    if (!source.onReplica && !source.shard.options.sharding) return;
    const lasting = effects.settings.filter(({ local }) => !local);
    let sql = statement.text;
    if (statement.action.kind === 'set') {
      // The statement itself, because a SELECT would take the transaction's snapshot too early.
      for (const name of settingNames(lasting, request.values)) this.lastingSettings.add(name);
    } else {
      this.tied ||= lasting.length > 0 || effects.settings.some(({ name }) => name === COMPUTED_NAME);
      const values = await readSettings(source.connection, names);
      const calls = values.map(([name, value]) => {
        return `pg_catalog.set_config(${pg.escapeLiteral(name)}, ${value === null ? 'null' : pg.escapeLiteral(value)}, true)`;
      });
      sql = `select ${calls.join(', ')}`;
      if (lasting.length > 0) this.steps.push({ sql: '', lasting: values });
    }
    this.record(sql);
    for (const lease of this.participants) {
      if (lease === source) continue;
      await lease.connection.rows(sql);
      this.tracker.noteNames(lease, [...this.lastingSettings]);
    }
  }

  /** False, with nothing changed, if there is no such transition. */
  private moveTo(state: TransactionState): boolean {
    const isAllowed = TRANSITIONS[this.phase].includes(state);
    if (isAllowed) this.phase = state;
    return isAllowed;
  }

  private isUnderSavepoint(): boolean {
    return this.steps.some(({ savepoint }) => savepoint !== undefined);
  }

  private allowsReplicas(): boolean {
    return this.modes.readOnly === true && this.modes.isolation !== 'serializable';
  }

  private async suits(part: Part, job: Job, requirement: () => Requirement): Promise<boolean> {
    const { shard, node } = part.lease;
    const { effects, statement, route } = job;
    const movable = !this.tied && (part.readCommitted || !part.hasQueried);
    if (effects.need === 'primary' || route.target === 'primary') {
      // In a read-only transaction a replica refuses a write just as the primary would.
      if (statement.references.targets.length > 0 || statement.references.locksRows) return true;
      if (movable) return false;
      throw new YardError(
        'PGYARD_NEEDS_PRIMARY',
        `this read-only transaction is on a replica, but this statement needs the primary: ${job.role.reason}.`,
        "begin the transaction with the route { target: 'primary' }.",
      );
    }
    if (TAKE_NO_SNAPSHOT.includes(statement.action.kind) || (!part.readCommitted && part.hasQueried)) return true;
    const wanted = requirement();
    if (isFresh(shard, node, wanted)) return true;
    if (await catchUp(shard, node, wanted, movable ? CATCH_UP_MS : shard.options.nodeWaitMs)) return true;
    if (movable) return false;
    throw new YardError(
      'PGYARD_REPLICA_BEHIND',
      `replica "${node.name}" has fallen behind, and this transaction holds a cursor or a setting there.`,
      "run the transaction again, or begin it with the route { target: 'primary' }.",
    );
  }

  private async leave({ lease }: Part): Promise<void> {
    await this.clock.outlive(lease);
    this.parts.delete(lease.shard);
    this.tracker.forget(lease);
    lease.inTransaction = false;
    // A connection that cannot roll back is closed instead, which does the same.
    await lease.connection.rows('rollback').catch(() => undefined);
    this.leases.end(lease);
  }

  private async join(
    shard: Shard,
    arrivedAt: number,
    requirement: Requirement | undefined,
    mapVersion?: number,
  ): Promise<Part> {
    const avoid = new Set<Node>();
    const take = (failed?: Lease): Lease | Promise<Lease> => {
      if (failed) avoid.add(failed.node);
      return requirement
        ? this.leases.reader(shard, requirement, avoid, arrivedAt)
        : this.leases.primary(shard, arrivedAt);
    };
    for (let attempt = 1; ; attempt++) {
      const lease = await this.leases.admit(await take(), mapVersion, take);
      try {
        const part = await this.begin(lease);
        if (part) return part;
        requirement = undefined;
      } catch (error) {
        if (!lease.connection.failure) await lease.connection.rows('rollback').catch(() => undefined);
        this.leases.end(lease);
        const mayRetry = !lease.kept && attempt < MAX_JOIN_ATTEMPTS && (lease.onReplica || isConnectionFailure(error));
        if (!mayRetry) throw located(error, lease);
        avoid.add(lease.node);
        if (isConnectionFailure(error)) await lease.node.probe();
      }
    }
  }

  /** Undefined for a replica whose default turns out to be serializable, and for a primary that is one no longer. */
  private async begin(lease: Lease): Promise<Part | undefined> {
    const steps = this.steps.map(({ sql }) => sql);
    if (this.hearsClaims()) steps.splice(1, 0, HEAR_CLAIMS_SQL);
    if (lease.connection.hasPooledMark) steps.splice(1, 0, TRANSACTION_MARK_SQL);
    // READ WRITE overrides the default by which a fenced primary shows itself.
    const readOnly = this.modes.readOnly === false ? 'default_transaction_read_only' : 'transaction_read_only';
    steps.push(`show ${lease.onReplica ? 'transaction_isolation' : readOnly}`);
    const rows = await lease.connection.rows(steps.join(STEP_BREAK));
    const isolation = lease.onReplica ? rows[0]?.[0] : undefined;
    const part = { lease, readCommitted: isolation?.startsWith('read') === true, hasQueried: false };
    if (isolation === 'serializable') return void (await this.leave(part));
    if (rows[0]?.[0] === 'on' && this.modes.readOnly !== true) {
      // Either the session is read-only by default, or the node is a primary no longer.
      await lease.node.probe();
      if (lease.shard.primary !== lease.node) return void (await this.leave(part));
    }
    if (lease.connection.isPooled && lease.shard.options.sharding) await lease.connection.learnBackend();
    lease.inTransaction = true;
    this.parts.set(lease.shard, part);
    this.tracker.noteNames(lease, [...this.lastingSettings]);
    return part;
  }
}
