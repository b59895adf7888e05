import type { ShardName } from '@pgyard/shard-map';
import type { SelectStmt } from 'libpg-query';
import type { ShardsReader } from '../prune/shards-of';
import type { OrderedLocks } from './write-plan';

export interface ScatterPlan {
  readonly kind: 'scatter';
  readonly tier: 1 | 2 | 3;
  readonly shards: readonly ShardName[];
  readonly reason: string;
  readonly steps: readonly ScatterStep[];
  readonly read: ScatterRead;
  readonly orderedLocks?: OrderedLocks;
}

export interface ScatterStep {
  readonly shards: readonly ShardName[];
  readonly sql: string;
}

/** What holds for a statement whatever its parameters are. */
export interface ScatterRead {
  readonly text: string;
  /** The highest `$n` in it. Generated SQL numbers its own parameters from there, as `ExtraParameter` says. */
  readonly parameters: number;
  /** It uses a table or function that only the home shard has. */
  readonly needsHome: boolean;
  /** It calls something that could tell a domain from its base type. */
  readonly seesDomains: boolean;
  /** It calls `now()` or the like. */
  readonly usesClock: boolean;
  /** It locks rows. */
  readonly locks: boolean;
  /** Ways to answer it, best first. Types, settings and parameters can rule one out when it is run. */
  strategies(): Iterable<Strategy>;
}

export const ExtraParameter = { transactionTime: 1, statementTime: 2, limit: 3, keys: 4, firstColumn: 3 } as const;

export type Strategy = MergeStrategy | FinishStrategy;

/** The shards' rows are the answer's rows. */
export interface MergeStrategy {
  readonly kind: 'merge';
  readonly gather: Gather;
  readonly order: readonly SortKey[];
  /** Columns at the end that serve only for sorting. */
  readonly hidden: number;
  readonly window: RowWindowReader;
}

/** A server works out the answer from gathered rows. */
export interface FinishStrategy {
  readonly kind: 'finish';
  readonly tier: 2 | 3;
  readonly gathers: readonly Gather[];
  /** Reads each gather by its name. Its sums need `withColumnTypes` before it is run. */
  readonly select: SelectStmt;
  /** As `explain` shows it. */
  readonly sql: string;
  readonly parameters: ReadonlySet<number>;
  /** Statements without rows that fail unless the caller may read the views that were taken apart. */
  readonly rightsChecks: readonly string[];
  /** Set if `select` does so little that the process may be able to. */
  readonly totals: Totals | undefined;
  /** The joins between gathers, of those levels where they form a cycle. `withLateJoins` takes positions in it. */
  readonly joins: readonly GatherJoin[];
}

/** The columns of one side must equal those of the other, in order. */
export type GatherJoin = readonly [JoinSide, JoinSide];

export interface JoinSide {
  readonly gather: string;
  readonly columns: readonly number[];
}

/** Groups the rows of the one gather by `keys`. */
export interface Totals {
  readonly keys: readonly number[];
  /** The first `width` are the answer's. The rest serve for sorting. */
  readonly columns: readonly Total[];
  readonly width: number;
  readonly order: readonly SortKey[];
  readonly window: RowWindowReader;
}

/** What a group makes of one gathered column. */
export interface Total {
  readonly kind: 'key' | 'count' | 'sum' | 'min' | 'max';
  readonly column: number;
}

/** One statement for the shards. */
export interface Gather {
  readonly name: string;
  readonly sql: string;
  /** `sql` is the caller's own statement. */
  readonly unchanged: boolean;
  readonly parameters: ReadonlySet<number>;
  /** Missing if the finishing server runs it. If it then has many rows, the next strategy is tried. */
  readonly shards: ShardsReader | undefined;
  /** The LIMIT and OFFSET from which its limit parameter comes, if it has one. */
  readonly window: RowWindowReader | undefined;
  readonly first: FirstRows | undefined;
  /** One for each of its keys parameters. */
  readonly semiJoins: readonly SemiJoin[];
  /** Set if the finishing statement looks its rows up by this column, as `name(key)`. */
  readonly lookupColumn: number | undefined;
  /** Columns that give an exact answer only if they have one of these types. */
  readonly requiredTypes: ReadonlyMap<number, readonly number[]>;
}

/** Only the rows up to the end of the window matter, of those that all shards send. */
export interface FirstRows {
  readonly order: readonly SortKey[];
  readonly window: RowWindowReader;
}

/** A keys parameter takes the values of this column of another gather. */
export interface SemiJoin {
  readonly gather: string;
  readonly column: number;
  /** Set if it is an array of smaller integers, which takes only values from `-bound` to `bound - 1`. */
  readonly bound?: number | undefined;
  /** It takes NULL for all the values, if there are many. */
  readonly isOptional: boolean;
  /** Set if the values are shard keys of the table that they filter. */
  readonly owners: ((keys: readonly string[]) => readonly ShardName[]) | undefined;
}

export interface SortKey {
  /** A negative one counts from the end. */
  readonly column: number;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export interface RowWindow {
  readonly offset: number;
  /** Infinity if there is none. */
  readonly limit: number;
}

/** Undefined where only the server can tell. */
export type RowWindowReader = (values: readonly unknown[]) => RowWindow | undefined;

/** The name by which finishing SQL knows a column of a gather. */
export function gatheredColumnName(index: number): string {
  return `pgyard_${index + 1}`;
}
