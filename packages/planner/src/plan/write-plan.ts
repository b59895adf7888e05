import type { ShardName } from '@pgyard/shard-map';
import type { KeyReader } from '../bind/constant';
import type { Column, Relation } from '../schema/schema';
import type { Pieces } from '../sql/pieces';
import type { Destination } from './destination';
import type { InsertText } from './insert-text';
import type { RowWindowReader } from './read-plan';

/** A write that takes more than sending the caller's text to one shard. It is atomic. */
export interface WritePlan {
  readonly kind: 'write';
  /** Those that it may change. */
  readonly shards: readonly ShardName[];
  readonly reason: string;
  readonly write: Write;
  /** Set if the caller's text could also run whole on one shard, for a cursor or the like that takes no steps. */
  readonly asItIs?: { readonly kind: 'single'; readonly shard: ShardName; readonly reason: string };
}

export type Write =
  EachShard | ReferenceWrite | InsertValues | InsertSelect | KeyChange | StagedWrite | WriteByRow | LockingRead;

/** Holds a shard's name for the length of a transaction, so that a read can say where each row is. */
export const SHARD_SETTING = 'pgyard.shard';

/** The caller's own text, on each of the plan's shards. */
export interface EachShard {
  readonly kind: 'each';
  /** The way to go if a shard turns out not to own one of its new rows. */
  readonly otherwise?: StagedWrite | WriteByRow | undefined;
}

/** The caller's own text on the home shard, and what that changed in reference tables on all the others. */
export interface ReferenceWrite {
  readonly kind: 'reference';
  /** The reference tables that it is known to change. */
  readonly tables: readonly Relation[];
}

export interface Insert {
  readonly destination: Destination;
  /** Cut on first use, since most INSERTs are sent as they are. */
  readonly text: () => Pick<InsertText, 'prefix' | 'head' | 'columns' | 'tail'>;
  /** Those that it lists, or else all of the table's. Undefined for one that does not exist, or is set only in part. */
  readonly columns: readonly (Column | undefined)[];
  readonly override: 'system' | 'user' | undefined;
  readonly returning: boolean;
  /** It may wait for other transactions' rows, so shards take their turns in one order. */
  readonly upserts: boolean;
  /** It has ON CONFLICT DO UPDATE. */
  readonly updates: boolean;
  /** The row that ON CONFLICT looks for may be on another shard. */
  readonly conflictsElsewhere: boolean;
  /** ON CONFLICT or RETURNING use the WITH clause. */
  readonly tailUsesPrefix: boolean;
  /** The one shard that has the rows which ON CONFLICT or RETURNING read, if they read any. */
  readonly tailShard: ShardName | undefined;
}

/** What the router must know of one value in a VALUES list. */
export type Cell =
  /** The shard works it out. For a constant in the key's column, `key` reads it. */
  | { readonly kind: 'written'; readonly key?: KeyReader | undefined }
  | { readonly kind: 'default' }
  /** It needs other shards, so it is worked out first. */
  | { readonly kind: 'remote' };

export interface InsertValues extends Insert {
  readonly kind: 'values';
  readonly rows: readonly (readonly Cell[])[];
  readonly cells: () => readonly (readonly Pieces[])[];
}

/** Whether something must be read before its rows are sent: a value, or where their parents are. */
export function hasRemote({ rows, destination }: InsertValues): boolean {
  return destination.ancestry !== undefined || rows.some((cells) => cells.some(({ kind }) => kind === 'remote'));
}

/** The SELECT runs as a statement of its own, and its rows are then placed. */
export interface InsertSelect extends Insert {
  readonly kind: 'select';
  readonly select: () => Pieces;
}

/** A write whose inputs from other shards are read first. With their rows in it, it is planned again. */
export interface StagedWrite {
  readonly kind: 'staged';
  readonly reads: readonly StagedRead[];
  /** The parameters from `firstSlot` on each stand for all that follows SELECT, in the place of one read. */
  readonly write: Pieces;
  readonly firstSlot: number;
  /** Its statements use row ids. */
  readonly namesRows?: boolean;
  /** The caller's command, where the last statement is a SELECT that stands for its RETURNING. */
  readonly command?: string;
}

export interface StagedRead {
  readonly sql: Pieces;
  readonly isAtHome: boolean;
  /** Of each column that has its own, ready for a COLLATE clause. */
  readonly collations?: readonly (string | undefined)[];
}

/** Locks rows of one table on one shard, and gives their ids as they then are. */
export interface RowLock {
  /** Ends with its locking clause. */
  readonly sql: string;
  readonly isSharded: boolean;
  /** It takes a JSON array of primary keys. Otherwise it takes an array of ctids and one of ids. */
  readonly byKey: boolean;
  /** Takes ctids and ids, and gives the ids that are still current, without a lock. */
  readonly peekSql: string;
}

/** An UPDATE, DELETE or MERGE whose rows are read, then locked, then written by their ids. */
export interface WriteByRow {
  readonly kind: 'by-row';
  /** Gives each row's id, primary key and WHEN clause, and then the values that the writes need. */
  readonly read: Pieces;
  /** False if the read has side effects. */
  readonly isRepeatable: boolean;
  readonly lock: RowLock;
  /** Gives more values for each row, by calls that must be made just once and on the home shard. */
  readonly compute: Pieces | undefined;
  readonly writes: readonly { readonly sql: Pieces; readonly clauses: readonly number[]; readonly inserts: boolean }[];
  readonly command: 'UPDATE' | 'DELETE' | 'MERGE';
  readonly deletes: boolean;
  /** As in a staged write, this parameter stands for the rows. The next one stands for the list of their shards. */
  readonly firstSlot: number;
}

/** A SELECT … FOR UPDATE or the like whose rows are read without locks, and then locked until there are enough. */
export interface LockingRead {
  readonly kind: 'lock';
  /** Ends each row with an id and a primary key for each of `locks`. The parameter `firstSlot` is its limit. */
  readonly candidates: Pieces;
  readonly locks: readonly RowLock[];
  readonly whenLocked: 'wait' | 'skip' | 'fail';
  readonly window: RowWindowReader | undefined;
  /** Gives LIMIT and OFFSET, where `window` cannot. */
  readonly readWindow: Pieces;
  readonly firstSlot: number;
}

/** For a read that shards could lock by themselves, but not in the order of its ORDER BY. */
export interface OrderedLocks {
  /** The statement with NOWAIT, to try first. Missing if it cannot be run twice. */
  readonly noWaitSql: string | undefined;
  readonly inSteps: WritePlan;
}

/** An UPDATE that may give rows to another shard. */
export interface KeyChange {
  readonly kind: 'key-change';
  readonly destination: Destination;
  /** How to move them, or why that would be wrong. */
  readonly move: () => RowMove | string;
}

export interface RowMove {
  /** Deletes the rows, and returns what `columns` would have held after the UPDATE. */
  readonly take: Pieces;
  readonly columns: readonly Column[];
  readonly head: Pieces;
  readonly returning: Pieces;
}

/** Statements for several shards, ready to send inside a transaction. */
export interface PartsPlan {
  readonly kind: 'parts';
  readonly reason: string;
  readonly parts: readonly Part[];
  /** Each returned row ends with its place in the caller's statement. */
  readonly numbered: boolean;
  readonly inTurn: boolean;
  /** What they change in reference tables is repeated on the other shards. */
  readonly reference: ReferenceWrite | undefined;
}

export interface Part {
  readonly shard: ShardName;
  readonly text: string;
  readonly values: unknown[] | undefined;
}
