import type { ShardName } from '@pgyard/shard-map';
import type { ScatterPlan } from './read-plan';
import type { WritePlan } from './write-plan';

/** EXPLAIN of a statement that no one server runs whole. */
export interface ExplainPlan {
  readonly kind: 'explain';
  readonly shards: readonly ShardName[];
  readonly reason: string;
  /** The statement that is explained, and its plan. */
  readonly text: string;
  readonly inner: ScatterPlan | WritePlan;
  /** An option without a value has the empty string. */
  readonly options: ReadonlyMap<string, string>;
  readonly analyze: boolean;
  readonly isGeneric: boolean;
}

/** DECLARE of a read of several shards. The read runs first, and the home shard keeps a cursor over its rows. */
export interface DeclarePlan {
  readonly kind: 'declare';
  readonly shards: readonly ShardName[];
  readonly reason: string;
  /** The text up to and including FOR. */
  readonly head: string;
  readonly query: string;
}
