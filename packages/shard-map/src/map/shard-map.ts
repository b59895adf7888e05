import { randomUUID } from 'node:crypto';

import { YardError } from '@pgyard/errors';

import { checkMap } from './check-map';
import type { Distribution, KeyBound } from './distribution';
import { HashDistribution } from './hash-distribution';
import { InvalidMapError } from './invalid-map-error';
import { isTextual, type KeyType, type ShardKey } from '../keys/key';
import { keySql, virtualShardSql } from '../keys/key-sql';
import { ListDistribution } from './list-distribution';
import {
  CATALOG_FORMAT,
  HASH_DISTRIBUTION,
  type DistributionDefinition,
  type MapDocument,
  type Placement,
  type RoutersOnly,
  type ShardDefinition,
  type ShardedPlacement,
  type ShardName,
  type TableDefinition,
} from './map-document';
import { RangeDistribution } from './range-distribution';
import { proposeAssignment } from './ring';

const DEFAULT_VIRTUAL_SHARDS = 1024;
const HOME: Placement = Object.freeze({ kind: 'home' });

interface DistributionEntry {
  readonly distribution: Distribution;
  readonly owners: readonly ShardName[];
  /** The owners and the home shard, which has the rows without a key. */
  readonly withHome: readonly ShardName[];
}

/** The options of `ShardMap.create`. */
export interface MapOptions {
  /** The first is the home shard. `replicas` defaults to none and `weight` to 1. `spare` and `capacity` are ignored. */
  readonly shards: readonly (Pick<ShardDefinition, 'name' | 'primary'> & Partial<ShardDefinition>)[];
  /** A power of two from 1 to 65,536. Default 1024. */
  readonly virtualShards?: number;
  /** The range and list distributions. Default: none. */
  readonly distributions?: readonly DistributionDefinition[];
  /** The sharded and reference tables. Default: none. */
  readonly tables?: readonly TableDefinition[];
  /** What the shards refuse from connections that are not a router's. Default: nothing. */
  readonly routersOnly?: readonly RoutersOnly[] | undefined;
}

/** One version of the map: which shard owns each key of each table. Immutable. */
export class ShardMap {
  /** Starts at 1, and goes up by 1 with each change. */
  readonly version: number;
  /** The catalog format that it needs. */
  readonly format: number;
  /** The whole map as the catalog stores it, frozen. */
  readonly document: MapDocument;
  /** A uuid that every shard of the cluster also stores. */
  readonly clusterId: string;
  /** The shard that holds the catalog and the unlisted tables. */
  readonly home: ShardName;
  /** How many virtual shards there are. */
  readonly virtualShards: number;
  /** Every shard, in map order. */
  readonly shards: readonly ShardDefinition[];
  /** The listed tables. */
  readonly tables: readonly TableDefinition[];
  /** Every shard that the cluster has had, with '' for those that have gone. Its place here picks its range of ids. */
  readonly idSlices: readonly ShardName[];
  private readonly entries = new Map<string, Map<string, TableDefinition>>();
  private readonly distributions = new Map<string, DistributionEntry>();

  /** Version 1 of a new cluster's map, with the virtual shards spread by weight. */
  static create(options: MapOptions): ShardMap {
    const shards = options.shards.map(({ name, primary, replicas = [], weight = 1, peers }) => ({
      name,
      primary,
      replicas,
      weight,
      ...(peers && { peers }),
    }));
    return new ShardMap(1, {
      format: CATALOG_FORMAT,
      clusterId: randomUUID(),
      home: shards[0]?.name ?? '',
      shards,
      assignment: proposeAssignment(shards, options.virtualShards ?? DEFAULT_VIRTUAL_SHARDS),
      pinnedKeys: [],
      distributions: options.distributions ?? [],
      tables: options.tables ?? [],
      routersOnly: options.routersOnly?.length ? [...new Set(options.routersOnly)].sort() : undefined,
    });
  }

  /** Copies `document`. Throws an `InvalidMapError` if it breaks a rule. */
  constructor(version: number, document: MapDocument) {
    checkMap(document);
    this.version = version;
    this.document = frozenCopy(document);
    this.format = this.document.format ?? 1;
    this.clusterId = this.document.clusterId;
    this.home = this.document.home;
    this.virtualShards = this.document.assignment.length;
    this.shards = this.document.shards;
    this.tables = this.document.tables;
    this.idSlices = this.document.idSlices ?? this.shards.map(({ name }) => name);
    for (const table of this.tables) {
      const { schema, name } = table;
      this.entries.set(schema, (this.entries.get(schema) ?? new Map<string, TableDefinition>()).set(name, table));
    }
    this.addDistribution(HASH_DISTRIBUTION, new HashDistribution(this.document.assignment, this.document.pinnedKeys));
    for (const definition of this.document.distributions) {
      this.addDistribution(
        definition.name,
        definition.kind === 'range' ? new RangeDistribution(definition) : new ListDistribution(definition),
      );
    }
    Object.freeze(this);
  }

  /** The next version, with these parts replaced. Fields that a later release wrote are kept. `updateMap` stores it. */
  next(changes: Partial<Omit<MapDocument, 'clusterId'>>): ShardMap {
    const names = (changes.shards ?? this.shards).map(({ name }) => name);
    const kept = this.idSlices.map((name) => (names.includes(name) ? name : ''));
    const idSlices = [...kept, ...names.filter((name) => !kept.includes(name))];
    const slices = this.document.idSlices || idSlices.join() !== names.join() ? { idSlices } : {};
    return new ShardMap(this.version + 1, { ...this.document, ...changes, ...slices, clusterId: this.clusterId });
  }

  /**
   * Where a table's rows are. Names are exact, as in `pg_class`. A table that is not listed lives on the home shard.
   */
  placementOf(schema: string, table: string): Placement {
    return this.entryOf(schema, table)?.placement ?? HOME;
  }

  /** The table's entry in `tables`, if it is listed. */
  entryOf(schema: string, table: string): TableDefinition | undefined {
    return this.entries.get(schema)?.get(table);
  }

  /**
   * The owner of a canonical key, or undefined if no range or list entry covers it. Throws `PGYARD_KEY_TYPE` if the
   * distribution places keys of another type.
   */
  ownerOf(placement: ShardedPlacement, type: KeyType, key: ShardKey): ShardName | undefined {
    return this.distributionFor(placement, type).ownerOf(type, key);
  }

  /** Every shard that owns any part of the table, in map order. Never empty. */
  ownersOf(placement: ShardedPlacement): readonly ShardName[] {
    const { owners, withHome } = this.entryFor(placement);
    return placement.parent || placement.nulls ? withHome : owners;
  }

  /**
   * The shards that may own keys between the bounds, in map order. A bound that is left out is open. It never misses an
   * owner, but for hashed or text keys it gives every owner of the table.
   */
  ownersBetween(placement: ShardedPlacement, type: KeyType, low?: KeyBound, high?: KeyBound): readonly ShardName[] {
    const distribution = this.distributionFor(placement, type);
    // A statement compares text under a collation, whose order need not be that of the bytes.
    if (isTextual(type)) return this.ownersOf(placement);
    return this.inMapOrder(distribution.ownersBetween(low, high));
  }

  /**
   * An immutable SQL predicate: true for the keys that `shard` owns, and false for all others. For NULL it is false,
   * except on the home shard of a placement that has `nulls`.
   */
  ownershipSql(placement: ShardedPlacement, type: KeyType, shard: ShardName, quotedColumn: string): string {
    const owned = this.distributionFor(placement, type).ownershipSql(type, shard, keySql(type, quotedColumn));
    const takesNulls = placement.nulls && shard === this.home;
    return `(${quotedColumn} ${takesNulls ? 'IS NULL OR' : 'IS NOT NULL AND'} ${owned})`;
  }

  /** An SQL expression for the number of the virtual shard that a column's value hashes to. */
  virtualShardSql(type: KeyType, quotedColumn: string): string {
    return virtualShardSql(type, keySql(type, quotedColumn), this.virtualShards);
  }

  private addDistribution(name: string, distribution: Distribution): void {
    const owners = Object.freeze(this.inMapOrder(distribution.owners));
    if (owners.length === 0) {
      throw new InvalidMapError(['distributions', name], 'it gives no key to any shard.', 'add a range or an entry.');
    }
    const withHome = Object.freeze(this.inMapOrder(new Set([...owners, this.home])));
    this.distributions.set(name, { distribution, owners, withHome });
  }

  private inMapOrder(names: ReadonlySet<ShardName>): ShardName[] {
    return this.shards.map((shard) => shard.name).filter((name) => names.has(name));
  }

  private entryFor(placement: ShardedPlacement): DistributionEntry {
    const entry = this.distributions.get(placement.distribution);
    if (entry) return entry;
    const problem = `map version ${this.version} has no such distribution.`;
    throw new InvalidMapError(['distributions', placement.distribution], problem, 'use a placement from this map.');
  }

  private distributionFor(placement: ShardedPlacement, type: KeyType): Distribution {
    const { distribution } = this.entryFor(placement);
    if (distribution.keyType === undefined || distribution.keyType === type) return distribution;
    throw new YardError(
      'PGYARD_KEY_TYPE',
      `the shard key "${placement.key}" is of type ${type}, but distribution "${placement.distribution}" places ${distribution.keyType} keys.`,
      'change the type of the column, or the distribution of its table (docs/configuration.md#distributions).',
    );
  }
}

function frozenCopy<T>(value: T): T {
  return JSON.parse(JSON.stringify(value), (_name, part: unknown) => Object.freeze(part)) as T;
}
