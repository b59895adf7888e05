import type { KeyType } from '../keys/key';

export type ShardName = string;

export interface ShardDefinition {
  readonly name: ShardName;
  /** A URL, never with a password. */
  readonly primary: string;
  readonly replicas: readonly string[];
  /** Its share of the virtual shards, against the other weights. A shard of weight 0 is given none. */
  readonly weight: number;
  /** By a node's URL: the `host:port` at which other servers reach it, if that is not the URL's own. */
  readonly peers?: Readonly<Record<string, string>>;
  /** It waits, with weight 0, for another shard to fill up. */
  readonly spare?: boolean;
  /** In bytes. */
  readonly capacity?: number;
}

/** Two tables are co-located when their distribution and key type are the same. */
export interface ShardedPlacement {
  readonly kind: 'sharded';
  /** The column. */
  readonly key: string;
  /** `'hash'`, or the name of a range or list distribution. */
  readonly distribution: string;
}

export type Placement = { readonly kind: 'home' } | { readonly kind: 'reference' } | ShardedPlacement;

export interface TableDefinition {
  readonly schema: string;
  readonly name: string;
  readonly placement: Placement;
}

/** Keys from `from` up to, but not including, `to`. A bound that is left out is open. */
export interface KeyRange {
  readonly from?: string;
  readonly to?: string;
  readonly shard: ShardName;
}

export interface ListEntry {
  readonly key: string;
  readonly shard: ShardName;
}

/** A hashed key that lives on `shard`, whoever owns its virtual shard. */
export interface PinnedKey extends ListEntry {
  readonly keyType: KeyType;
}

export interface RangeDefinition {
  readonly kind: 'range';
  readonly name: string;
  readonly keyType: KeyType;
  readonly ranges: readonly KeyRange[];
}

export interface ListDefinition {
  readonly kind: 'list';
  readonly name: string;
  readonly keyType: KeyType;
  readonly entries: readonly ListEntry[];
  /** Owns every key that has no entry. */
  readonly default?: ShardName;
}

export type DistributionDefinition = RangeDefinition | ListDefinition;

/** Keys that move together. */
export type Slice =
  | { readonly kind: 'virtual-shards'; readonly virtualShards: readonly number[] }
  | { readonly kind: 'key'; readonly keyType: KeyType; readonly key: string }
  | { readonly kind: 'range'; readonly distribution: string; readonly from?: string; readonly to?: string }
  /** Without a key, all the keys that the list leaves to its default. */
  | { readonly kind: 'entry'; readonly distribution: string; readonly key?: string };

/** One batch of a move. A shard that joins gets the reference tables, and enters the map at the cutover. */
export interface Batch {
  readonly from: ShardName;
  readonly to: ShardName;
  readonly cargo: Slice | { readonly kind: 'references'; readonly shard: ShardDefinition };
}

/** The batch that is under way. Its two shards may hold rows that they do not own. */
export interface MoveState extends Batch {
  /** `copy` is before the cutover, `clean` after it, and `undo` instead of it. */
  readonly phase: 'copy' | 'clean' | 'undo';
  readonly queue: readonly Batch[];
  /** How many batches are behind it. */
  readonly done: number;
}

/** The map as the catalog stores it, in JSON. Keys are strings, because JSON numbers cannot hold every int8. */
export interface MapDocument {
  readonly clusterId: string;
  readonly home: ShardName;
  readonly shards: readonly ShardDefinition[];
  /** The owner of each virtual shard. */
  readonly assignment: readonly ShardName[];
  readonly pinnedKeys: readonly PinnedKey[];
  readonly distributions: readonly DistributionDefinition[];
  readonly tables: readonly TableDefinition[];
  /**
   * Every shard that the cluster has had, in order, with '' for those that have gone: a shard's place here decides the
   * numbers that its sequences give. Missing while that is just the list of shards.
   */
  readonly idSlices?: readonly ShardName[];
  readonly move?: MoveState | undefined;
  /** For each shard that a move has given rows to, the version of the map that last did. */
  readonly arrivals?: Readonly<Record<ShardName, number>>;
}

export const HASH_DISTRIBUTION = 'hash';
