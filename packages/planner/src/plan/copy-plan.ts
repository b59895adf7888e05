import type { ShardName } from '@pgyard/shard-map';
import type { Column, Relation } from '../schema/schema';
import type { CopyOptions } from './copy-options';
import type { Destination } from './destination';
import type { ScatterPlan } from './read-plan';

/** A COPY FROM STDIN that changes several shards. It is atomic. */
export interface CopyInPlan {
  readonly kind: 'copy-in';
  readonly shards: readonly ShardName[];
  readonly reason: string;
  readonly load: SplitLoad | ReferenceLoad;
}

/** Each row goes to its owner. */
export interface SplitLoad {
  readonly kind: 'split';
  readonly destination: Destination;
  readonly options: CopyOptions;
  /** Those in the caller's data. */
  readonly columns: readonly Column[];
  /** Those that the router puts in front of them, with values drawn from their defaults. */
  readonly added: readonly Column[];
  /** Those of `added` whose default asks for the time, and so has one value for all rows. */
  readonly timed: readonly Column[];
  /** The caller's statement, with the added columns. */
  readonly sql: string;
  /** The server may leave rows out, so a row without an owner need not be an error. */
  readonly filters: boolean;
}

/** The rows go to the home shard, and what it stored is repeated on the others. */
export interface ReferenceLoad {
  readonly kind: 'reference';
  readonly table: Relation;
}

/** A COPY TO STDOUT: the scatter of its query, and how to print the rows. */
export interface CopyOutPlan extends ScatterPlan {
  readonly copy: {
    readonly options: CopyOptions;
    /** The caller's statement from TO onwards. */
    readonly tail: string;
    /** Set if the shards' rows need only be put together, so that each can print those of this query itself. */
    readonly ownRowsSql: string | undefined;
  };
}
