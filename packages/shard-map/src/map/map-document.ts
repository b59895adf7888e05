import type { KeyType } from '../keys/key';

/** Up to 32 letters, digits, `_` and `-`, starting with a letter or digit. */
export type ShardName = string;

/** One shard: a primary and its replicas. */
export interface ShardDefinition {
  /** Unique within the map. */
  readonly name: ShardName;
  /** The URL of the node that was listed as the primary, never with a password. A failover does not change it. */
  readonly primary: string;
  /** The URLs of the other nodes, never with passwords. */
  readonly replicas: readonly string[];
  /** Its share of the virtual shards, relative to the other weights. A shard of weight 0 is given none. */
  readonly weight: number;
  /** By a node's URL: the `host:port` at which other servers reach it, if that is not the URL's own. */
  readonly peers?: Readonly<Record<string, string>>;
  /** The shard is kept empty, with weight 0, until another fills up. Default false. */
  readonly spare?: boolean;
  /** How much the shard can hold, in bytes, for `pgyard rebalance --watch`. */
  readonly capacity?: number;
}

/** A table whose rows are spread by a key. Two are co-located when their distribution and key type are the same. */
export interface ShardedPlacement {
  readonly kind: 'sharded';
  /** The name of the shard key's column. Empty for a table that has a `parent`. */
  readonly key: string;
  /** `'hash'`, or the name of a range or list distribution. A table with a `parent` has the same as that. */
  readonly distribution: string;
  /** Each row lives with the row of this table that it points to, or on the home shard if it points to none. */
  readonly parent?: ParentTable | undefined;
  /** Rows whose key is NULL are allowed, and live on the home shard. */
  readonly nulls?: 'home' | undefined;
}

/** The sharded table that another table's rows live with. */
export interface ParentTable {
  readonly schema: string;
  readonly name: string;
  /** The name or a column of the foreign key that leads there. Needed if several do. */
  readonly via?: string | undefined;
}

/** Where a table's rows are: on the home shard, copied to every shard (`reference`), or spread by a key. */
export type Placement = { readonly kind: 'home' } | { readonly kind: 'reference' } | ShardedPlacement;

/** A table that the map lists. */
export interface TableDefinition {
  /** The name of its schema, exact and unquoted. */
  readonly schema: string;
  /** Its name, exact and unquoted. */
  readonly name: string;
  /** Where its rows are. */
  readonly placement: Placement;
  /** Unique columns whose values the cluster keeps an index of, so that one look-up finds a row's shard. */
  readonly lookup?: readonly string[] | undefined;
  /** Columns whose values are taken to be unique without a check, such as random ids. */
  readonly assumeUnique?: readonly string[] | undefined;
  /** Its foreign keys that may point to another tenant's rows, each by its name or one of its columns. */
  readonly crossing?: readonly string[] | undefined;
}

/** The keys that one shard owns in a range distribution. */
export interface KeyRange {
  /** The lowest key, which is included. Default: no lower bound. */
  readonly from?: string;
  /** The end, which is not included. Default: no upper bound. */
  readonly to?: string;
  /** The owner of these keys. */
  readonly shard: ShardName;
}

/** One key and its owner. */
export interface ListEntry {
  /** The key, as text. */
  readonly key: string;
  /** The owner of the key. */
  readonly shard: ShardName;
}

/** A hashed key that lives on `shard`, whoever owns its virtual shard. */
export interface PinnedKey extends ListEntry {
  /** Only tables with a key of this type are affected. */
  readonly keyType: KeyType;
}

/** A distribution that gives each shard ranges of keys. */
export interface RangeDefinition {
  readonly kind: 'range';
  /** What a placement's `distribution` calls it. */
  readonly name: string;
  /** The key type of every table that uses it. */
  readonly keyType: KeyType;
  /** They must not overlap. A key that none covers has no owner. */
  readonly ranges: readonly KeyRange[];
}

/** A distribution that places keys one by one. */
export interface ListDefinition {
  readonly kind: 'list';
  /** What a placement's `distribution` calls it. */
  readonly name: string;
  /** The key type of every table that uses it. */
  readonly keyType: KeyType;
  /** Each key at most once. */
  readonly entries: readonly ListEntry[];
  /** The owner of every key that has no entry. Without it, such a key has no owner. */
  readonly default?: ShardName;
}

/** A named alternative to hashing. */
export type DistributionDefinition = RangeDefinition | ListDefinition;

/**
 * Keys that move together. Keys are given as text, and `distribution` is a name from the map.
 * - `virtual-shards`: the hashed keys of the virtual shards with these numbers.
 * - `key`: one hashed key.
 * - `range`: from `from` up to, but not including, `to`. A bound that is left out is open.
 * - `entry`: one key of a list or, without `key`, all the keys that the list leaves to its default.
 */
export type Slice =
  | { readonly kind: 'virtual-shards'; readonly virtualShards: readonly number[] }
  | { readonly kind: 'key'; readonly keyType: KeyType; readonly key: string }
  | { readonly kind: 'range'; readonly distribution: string; readonly from?: string; readonly to?: string }
  | { readonly kind: 'entry'; readonly distribution: string; readonly key?: string };

/** One batch of a move. A shard that joins gets the reference tables, and enters the map at the cutover. */
export interface Batch {
  /** The shard that gives the rows. */
  readonly from: ShardName;
  /** The shard that gets them. */
  readonly to: ShardName;
  /** The key range that moves, or the reference tables for a shard that joins. */
  readonly cargo: Slice | { readonly kind: 'references'; readonly shard: ShardDefinition };
}

/** The batch that is under way. Its two shards may hold rows that they do not own. */
export interface MoveState extends Batch {
  /** `copy` is before the cutover, `clean` after it, and `undo` instead of it. */
  readonly phase: 'copy' | 'clean' | 'undo';
  /** The batches that follow this one. */
  readonly queue: readonly Batch[];
  /** How many batches came before this one. */
  readonly done: number;
}

/** What shards can be told to accept only from routers: DDL, and writes of sharded and reference tables. */
export type RoutersOnly = 'ddl' | 'writes';

/** The map as the catalog stores it, in JSON. Keys are strings, because JSON numbers cannot hold every int8. */
export interface MapDocument {
  /** The catalog format that it needs. Default 1. From 2 on, unique constraints hold across shards. */
  readonly format?: number;
  /** A uuid that every shard of the cluster also stores. It never changes. */
  readonly clusterId: string;
  /** The shard that holds the catalog and the unlisted tables. */
  readonly home: ShardName;
  /** From 1 to 1024 shards. Their order is the "map order" of `ShardMap`'s results. */
  readonly shards: readonly ShardDefinition[];
  /** The owner of each virtual shard, by its number. */
  readonly assignment: readonly ShardName[];
  /** The hashed keys that have been moved one by one. */
  readonly pinnedKeys: readonly PinnedKey[];
  /** The range and list distributions. `'hash'` is built in, and is not among them. */
  readonly distributions: readonly DistributionDefinition[];
  /** The listed tables. Any other lives on the home shard. */
  readonly tables: readonly TableDefinition[];
  /**
   * Every shard that the cluster has had, in order, with '' for those that have gone: a shard's place here decides the
   * numbers that its sequences give. Missing while that is just the list of shards.
   */
  readonly idSlices?: readonly ShardName[];
  /** What the shards refuse from connections that are not a router's. Needs format 2. Default: nothing. */
  readonly routersOnly?: readonly RoutersOnly[] | undefined;
  /** Set while a move is under way, or was interrupted. */
  readonly move?: MoveState | undefined;
  /** For each shard that a move has given rows to, the version of the map that last did. */
  readonly arrivals?: Readonly<Record<ShardName, number>>;
}

export const HASH_DISTRIBUTION = 'hash';

/** Raised only by a change that an older release would misread. Added fields and tables do not raise it. */
export const CATALOG_FORMAT = 2;
