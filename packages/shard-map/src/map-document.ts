import type { KeyType } from './key';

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
}

export const HASH_DISTRIBUTION = 'hash';
