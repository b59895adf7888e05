import { YardError } from '@pgyard/errors';
import type { Route, Statement, TransactionModes } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { ClaimUpkeep } from '../cluster/claims/claim-upkeep';
import { requirementAcrossShards, requirementOf, type Requirement } from '../cluster/freshness/requirement';
import { WriteMarks } from '../cluster/freshness/write-marks';
import type { Topology } from '../cluster/map/topology';
import type { Lease, LeaseEvents } from '../cluster/nodes/lease';
import type { Shard } from '../cluster/nodes/shard';
import type { IdBlocks } from '../cluster/schema/id-blocks';
import type { SharedSchema } from '../cluster/schema/shared-schema';
import type { Options } from '../config/options';
import { millisecondsOf } from '../config/settings';
import { connectionLost, isConnectionFailure } from '../driver/connection';
import { HeldIds } from './held-ids';
import { Leases } from './leases';
import type { Request } from './request';
import type { CallersOutlet } from './row-outlet';
import { RunningStatement } from './running-statement';
import { SequenceState } from './sequence-state';
import { SessionSchema } from './session-schema';
import { StateTracker } from './state-tracker';
import type { StatementTrace } from './statement-trace';
import { Transaction } from './transaction';
import { mayCheckAcrossShards } from '@pgyard/shard-map/internal';
import { TransactionClaims } from './transaction-claims';

export interface SessionEvents extends Omit<LeaseEvents, 'lost' | 'claim' | 'work'> {
  /** A connection that the client depended on has gone. `pinned` if it held a lock, a LISTEN or the like. */
  broken(error: Error, pinned: boolean): void;
}

/** What the sessions of one pool share. */
export interface SharedState {
  readonly topology: Topology;
  readonly schema: SharedSchema;
  readonly ids: IdBlocks;
  readonly writes: WriteMarks;
  readonly upkeep: Pick<ClaimUpkeep, 'abandon'>;
}

const UNSURE_CODES = ['PGYARD_OUTCOME_UNKNOWN', 'PGYARD_CONNECTION_LOST'];

/** All that one connection to one server would remember about a client. */
export class Session {
  readonly home: Shard;
  readonly options: Options;
  readonly leases: Leases;
  readonly tracker: StateTracker;
  readonly schema: SessionSchema;
  /** Of the running statement, if anyone listens. */
  trace: StatementTrace | undefined;
  /** Of the running statement, if its caller takes rows as they come. */
  outlet: CallersOutlet | undefined;
  /** Why it takes no more statements. */
  failure: Error | undefined;
  /** With sharding: where each cursor is open, and what each SQL PREPARE stored. */
  readonly cursors = new Map<string, ShardName>();
  readonly prepared = new Map<string, Statement>();
  /** How many statements have been sent for the caller. */
  sends = 0;
  /** How often it has written to a shard. */
  writeCount = 0;
  readonly sequences: SequenceState;
  readonly heldIds: HeldIds;
  readonly running: RunningStatement;
  private readonly writes = new WriteMarks();
  private block: Transaction | undefined;

  constructor(
    private readonly shared: SharedState,
    /** The client's type parsers. */
    readonly types: pg.CustomTypesConfig,
    private readonly events: SessionEvents,
  ) {
    this.home = shared.topology.home;
    this.options = this.home.options;
    const leaseEvents: LeaseEvents = {
      lost: (lease, error) => {
        void lease.node.reportFailure();
        this.broke(lease, error);
      },
      notice: (message) => events.notice(message),
      claim: (lease, note) => this.block?.claims.add(lease, note),
      work: (lease) => this.block?.work.logs.add(lease),
      notification: (message) => events.notification(message),
      parameter: events.parameter,
    };
    this.running = new RunningStatement({
      timeoutMs: () => this.timeoutMs,
      connections: () => this.leases.all.map(({ connection }) => connection),
      isEnding: () => this.transaction?.state === 'ending',
    });
    this.leases = new Leases(leaseEvents, shared.topology.fence, this.running);
    this.sequences = new SequenceState(this.leases, shared.ids);
    this.heldIds = new HeldIds(shared.ids.holds, this.running);
    this.tracker = new StateTracker(this.leases);
    this.schema = new SessionSchema(shared.schema, this);
  }

  get transaction(): Transaction | undefined {
    return this.block;
  }

  /** As ReadyForQuery has it. */
  get transactionStatus(): 'I' | 'T' | 'E' {
    return this.block === undefined ? 'I' : this.block.state === 'failed' ? 'E' : 'T';
  }

  private get timeoutMs(): number {
    const set = this.transaction?.statementTimeout ?? this.leases.settings.values.get('statement_timeout');
    return set === undefined ? this.shared.topology.defaultTimeoutMs : millisecondsOf(set);
  }

  begin(sql: string, modes: TransactionModes, route: Route): Transaction {
    const { topology, upkeep } = this.shared;
    const claims = new TransactionClaims((abandoned) => upkeep.abandon(abandoned));
    const hearsClaims = (): boolean => this.options.sharding && (!topology.map || mayCheckAcrossShards(topology.map));
    return (this.block = new Transaction(sql, modes, route, this.leases, this.tracker, claims, hearsClaims));
  }

  /** Once the transaction has ended on every node. */
  leaveTransaction(): void {
    this.schema.transactionMoved();
    this.block = undefined;
  }

  requirement(shard: Shard, route: Route, { ambient, isById }: Request): Requirement {
    const { writes: poolWrites, topology } = this.shared;
    return (isById ? requirementAcrossShards : requirementOf)(shard, {
      route,
      scope: ambient.scope,
      poolWrites,
      clientWrites: this.writes,
      shards: topology.shards,
    });
  }

  /** Must come before the caller hears of the write, also when it failed: it may have been committed all the same. */
  markWrite({ name }: Shard, { ambient }: Request): void {
    const now = performance.now();
    this.writeCount++;
    this.shared.writes.mark(name, now);
    this.writes.mark(name, now);
    ambient.scope?.mark(name, now);
  }

  /** Learns what the statements left behind, then gives back the connections that are not needed. */
  release(leases: readonly Lease[]): Promise<void> | undefined {
    const mustAsk = this.tracker.hasDoubts && (!this.block || this.block.state === 'ending');
    if (mustAsk) return this.tracker.resolve().then(() => leases.forEach((lease) => this.leases.end(lease)));
    for (const lease of leases) this.leases.end(lease);
    return undefined;
  }

  /** After each of the client's calls. Gives the caller's error, and what its next call must wait for. */
  endCall(error: Error | undefined): { failure: Error | undefined; cancelling: Promise<unknown> | undefined } {
    const failure = error && this.causeOf(this.running.explain(error));
    const cancelling = this.running.end();
    this.releaseIds(failure);
    return { failure, cancelling };
  }

  private releaseIds(error: Error | undefined): void {
    if (error && (this.failure || mayCommitLater(error))) this.heldIds.isInDoubt = true;
    this.heldIds.releaseUnless(this.failure || this.block?.isDoomed ? undefined : this.block);
  }

  /** When the client is released. Its next user need not wait for this one's writes. */
  rest(): void {
    this.leases.rest();
    // With one client, the application may count on one session from call to call.
    this.sequences.rest(Number(this.options.pg.max) === 1);
    if (this.writes.times.size > 0) this.writes.times.clear();
  }

  async close(reason: Error): Promise<void> {
    this.failure ??= reason;
    await this.leases.close(reason);
    if (!this.running.isActive) this.releaseIds(undefined);
  }

  /** The loss of one connection closes the client's others, and a statement on those knows no more than that. */
  private causeOf(error: Error): Error {
    return this.failure && isConnectionFailure(this.failure) && isConnectionFailure(error) ? this.failure : error;
  }

  /** Ends the client if it depended on this connection. */
  broke(lease: Lease, error: Error): void {
    const inTransaction = lease.inTransaction && this.transaction?.state !== 'ending';
    if (this.failure || !(lease.kept || inTransaction)) return;
    const failure = connectionLost(lease.node.name, lease.shard.name, error);
    const { isPinned } = this.leases;
    this.failure = failure;
    // Ending the other connections in mid-commit would turn a known outcome into an unknown one.
    if (this.transaction?.state !== 'ending') void this.leases.close(failure);
    if (!this.running.isActive) this.releaseIds(undefined);
    this.events.broken(failure, isPinned);
  }
}

function mayCommitLater(error: Error): boolean {
  return isConnectionFailure(error) || (error instanceof YardError && UNSURE_CODES.includes(error.code));
}

/** The sessions of this process's connected clients, whichever pool they are of. */
export const liveSessions = new Set<Session>();
