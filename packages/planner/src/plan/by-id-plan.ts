import type { KeyType, ShardKey, ShardName } from '@pgyard/shard-map';
import type { KeySpace } from '../placement/usage';
import type { ScatterPlan } from './read-plan';

/** A column whose values each name one row of the whole cluster. */
export interface IdColumn {
  /** `schema.table.column`. A partition's column has the name of its parent's. */
  readonly name: string;
  readonly type: KeyType;
}

/** Where the cluster stores the shard key of each value of a column. */
export interface StoredIndex {
  readonly id: string;
  /** As `claimTableName` gives it. */
  readonly tableName: string;
  readonly keys: KeySpace;
}

/**
 * A statement that needs only the rows with these values, and rows that are placed with them. A shard that has all of
 * them gives the whole answer, so it may go to a likely shard first.
 */
export interface ByIdPlan {
  readonly kind: 'by-id';
  /** Those that could have the rows. */
  readonly shards: readonly ShardName[];
  readonly reason: string;
  readonly column: IdColumn;
  /** At least one, and each once. */
  readonly values: readonly ShardKey[];
  readonly lookup: StoredIndex | undefined;
  readonly way: ByIdWay;
}

export type ByIdWay = OneRowRead | CountedRead | GatedRead | ByIdWrite;

/** Of one value. The caller's own text gives no rows on a shard that lacks it. */
export interface OneRowRead {
  readonly kind: 'one-row';
}

/** Of several values, with at most one row for each. So an answer with as many rows as values is whole. */
export interface CountedRead {
  readonly kind: 'counted';
  readonly otherwise: ScatterPlan;
}

/** Its answer does not show whether the rows were there, as with an aggregate or an outer join. */
export interface GatedRead {
  readonly kind: 'gated';
  /** The statement with a LIMIT that is 0 unless the shard has all the values, which it takes as one more parameter. */
  readonly sql: string;
  /** The caller's text gives as many rows with the values as without. If no shard has them, any one can answer. */
  readonly hasFixedRows: boolean;
  readonly otherwise: ScatterPlan;
}

/** An UPDATE or DELETE, which changes nothing on a shard that has none of the values. */
export interface ByIdWrite {
  readonly kind: 'write';
  /** Gives those of the values in $1 that a shard has. */
  readonly locateSql: string;
  /** A statement trigger or a volatile function could have effects even without a row, so no guess may run it. */
  readonly locatesFirst: boolean;
}

/** The request's text on each of these shards at once, for the answer of each. It must change nothing. */
export interface AskEachPlan {
  readonly kind: 'ask-each';
  readonly shards: readonly ShardName[];
  readonly reason: string;
}

/** What a statement that has run on a shard shows about where rows are. A mistake here costs only a wrong guess. */
export interface Sightings {
  /** The columns of its answer that hold such values. */
  readonly outputs: readonly { readonly index: number; readonly name: string; readonly column: IdColumn }[];
  /** Values in its text or parameters that are on the shard, if it gave or changed any row. */
  readonly constants: readonly SightedConstant[];
  /** It deletes the rows that have them. */
  readonly deletes: boolean;
}

export interface SightedConstant {
  readonly column: IdColumn;
  readonly read: (values: readonly unknown[], shard: ShardName) => readonly ShardKey[] | undefined;
}
