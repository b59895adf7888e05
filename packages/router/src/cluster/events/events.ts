import type { BreakerState, Role } from '@pgyard/replica-health/internal';
import type { ShardName } from '@pgyard/shard-map';

interface Timed {
  /** When it happened, in ms since 1970. */
  readonly at: number;
}

interface OnNode {
  readonly shard: ShardName;
  /** As `status()` names it. */
  readonly node: string;
}

interface OfStatement extends Timed {
  /** The same in all the events of one call of `query`, and unique in the process. */
  readonly id: number;
  /** Without its literals and comments. */
  readonly sql: string;
}

/** A statement has been given a node. */
export interface RouteEvent extends OfStatement, OnNode {
  readonly role: Role;
  readonly reason: string;
  /** Since the call: in queues, planning, and waiting for a replica to catch up. */
  readonly waitedMs: number;
}

/** One node's part in a statement. */
export interface NodeVisit extends Timed, OnNode {
  readonly role: Role;
  readonly reason: string;
  readonly durationMs: number;
  readonly errorCode: string | undefined;
}

/** What led a statement by id to its rows. `every-shard` also stands for rows that were nowhere. */
export type FoundBy = 'memory' | 'transaction' | 'lookup' | 'every-shard';

/** A statement has ended. As `slow`, it took `slowMs` or longer. */
export interface StatementEvent extends OfStatement {
  /** `write` is whatever may have changed something. `control` is BEGIN, COMMIT and the like, or one that was never planned. */
  readonly kind: 'read' | 'write' | 'control';
  /** From the call to the answer. */
  readonly durationMs: number;
  /** In the order in which it came to them. Each has the time of its start. */
  readonly nodes: readonly NodeVisit[];
  /** Set if it named its rows by a unique column, and not by their shard key. */
  readonly foundBy?: FoundBy;
  /** A SQLSTATE or a code of pgyard's or the system's. Messages are left out, since they can quote values. */
  readonly errorCode: string | undefined;
}

/** A statement is sent once more. The node is the one that is given up on. */
export interface RetryEvent extends OfStatement, OnNode {
  readonly cause: 'error' | 'hedge';
  readonly errorCode: string | undefined;
}

/** No replica could take a read. The node is the primary that takes it. */
export interface FallbackEvent extends OfStatement, OnNode {
  readonly cause: 'behind' | 'lagging' | 'unavailable' | 'draining' | 'turned-away';
}

/** A commit that changed several shards. */
export interface CommitEvent extends OfStatement {
  readonly shards: readonly ShardName[];
  readonly outcome: 'committed' | 'rolled-back' | 'unknown';
  readonly durationMs: number;
}

/** A node has stopped answering probes, or answers again. */
export interface HealthEvent extends Timed, OnNode {
  readonly healthy: boolean;
}

/** A node's circuit breaker has changed its state. */
export interface BreakerEvent extends Timed, OnNode {
  readonly from: BreakerState;
  readonly to: BreakerState;
}

/** A replica has fallen behind by more than `maxLagMs`, or has caught up. */
export interface LagEvent extends Timed, OnNode {
  /** True when the replica leaves the rotation for its lag, false when it is back. */
  readonly lagging: boolean;
  readonly lagMs: number | null;
  readonly lagBytes: number | null;
}

/** A node has become a primary or a replica. */
export interface RoleEvent extends Timed, OnNode {
  readonly from: Role;
  readonly to: Role;
}

/** The pool has taken a new version of the map. */
export interface MapEvent extends Timed {
  readonly version: number;
  /** Null for the first map that the pool reads. */
  readonly previousVersion: number | null;
  readonly shards: readonly ShardName[];
  readonly move: { readonly from: ShardName; readonly to: ShardName; readonly phase: string } | null;
}

/** An object's definition differs between the home shard and others, as after DDL that went round pgyard. */
export interface DriftEvent extends Timed {
  /** In words, as in `column paid_at of public.invoice`. */
  readonly object: string;
  /** Those on which it is not as on the home shard. */
  readonly shards: readonly ShardName[];
  /** How it differs on the first of them. */
  readonly message: string;
  readonly fix: string;
}

/** What a pool that routes emits, beside pg's own events. */
export interface PoolEvents {
  route: RouteEvent;
  statement: StatementEvent;
  slow: StatementEvent;
  retry: RetryEvent;
  fallback: FallbackEvent;
  commit: CommitEvent;
  health: HealthEvent;
  breaker: BreakerEvent;
  lag: LagEvent;
  role: RoleEvent;
  map: MapEvent;
  drift: DriftEvent;
}
