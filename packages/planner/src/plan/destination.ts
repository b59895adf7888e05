import { YardError } from '@pgyard/errors';
import { canonicalKey, type ShardKey, type ShardMap, type ShardName } from '@pgyard/shard-map';
import { isTimeKeyType, roundedTimeKey } from '@pgyard/shard-map/internal';
import { placementOf } from '../placement/placement';
import { keySpaceOf, type KeySpace } from '../placement/usage';
import type { Column, Relation, Schema } from '../schema/schema';
import { routedDefaults, type RoutedDefault } from './defaults';
import { ancestryOf, lacksParentKey, type Ancestry } from '../placement/parents';

const NO_DEFAULTS: ReadonlyMap<Column, RoutedDefault> = new Map();

/** A table as a place for new rows. Those of a table that is not sharded, or lacks its key so far, all go to the home shard. */
export class Destination {
  readonly key: Column | undefined;
  readonly space: KeySpace | undefined;
  /** Set in place of those for a table that has a parent. */
  readonly ancestry: Ancestry | undefined;
  /** The columns that decide a row's shard: its key, or those that point to its parent. */
  readonly placing: readonly Column[];
  readonly isSharded: boolean;
  /** A row with NULL in one of them goes to the home shard. */
  readonly takesNulls: boolean;
  readonly isReference: boolean;
  readonly defaults: ReadonlyMap<Column, RoutedDefault>;
  readonly shards: readonly ShardName[];
  private readonly lacksParentKey: boolean;

  constructor(
    readonly table: Relation,
    readonly map: ShardMap,
    schema: Schema,
  ) {
    const placement = placementOf(table, map);
    this.isReference = placement.kind === 'reference';
    this.space = keySpaceOf(table, map);
    this.key = table.columns.find(({ name }) => name === this.space?.placement.key);
    this.ancestry = ancestryOf(table, schema, map);
    this.lacksParentKey = !this.ancestry && lacksParentKey(table, schema, map);
    this.isSharded = placement.kind === 'sharded';
    this.takesNulls = placement.kind === 'sharded' && (placement.nulls ?? placement.parent) !== undefined;
    const isPlaced = placement.kind === 'sharded' && (this.space ?? this.ancestry) !== undefined;
    // Reads ask only the shards that own a part of the table.
    if (placement.kind === 'sharded' && !isPlaced && !map.ownersOf(placement).includes(map.home)) {
      throw new YardError(
        'PGYARD_KEY_TYPE',
        `"${table.name}" has no column "${placement.key}" of a type that can be a shard key, and its rows cannot wait for one on the home shard, which owns no key of its distribution.`,
        'add a column of a key type (docs/configuration.md#key-types), or correct the key in pgyard.json.',
      );
    }
    const names = this.ancestry?.steps[0].key.columns ?? [this.key?.name];
    this.placing = names.flatMap((name) => table.columns.find((column) => column.name === name) ?? []);
    this.defaults = this.isSharded ? routedDefaults(table, this.placing) : NO_DEFAULTS;
    this.shards = isPlaced ? map.ownersOf(placement) : [map.home];
  }

  /** Refuses new rows that would wait on the home shard, although their parents or their conflicts may be on others. */
  checkNewRows(mayConflictElsewhere: boolean): void {
    if (!this.lacksParentKey || !(mayConflictElsewhere || this.table.placedBy)) return;
    throw new YardError(
      'PGYARD_KEY_COLUMN',
      `"${this.table.name}" lives with its parent, but it or a table above it lacks the one validated foreign key that says how.`,
      'add or validate that foreign key first. If there are several, name it with "via" in pgyard.json and run "pgyard init".',
    );
  }

  /** For a key as the server prints it. */
  ownerOfText(text: string | null | undefined): ShardName {
    if (!this.space || text === null || text === undefined) return this.ownerOf(null);
    const key = canonicalKey(this.space.type, text);
    if (key !== undefined) return this.ownerOf(key);
    throw new YardError(
      'PGYARD_KEY_TYPE',
      `a value for the shard key "${this.key?.name}" of "${this.table.name}" is not of its type.`,
      `cast it to ${this.key?.baseTypeSql}.`,
    );
  }

  ownerOf(key: ShardKey | null): ShardName {
    if (!this.space || (key === null && this.takesNulls)) return this.map.home;
    if (key === null) throw this.keyMissing('gives NULL');
    const owner = this.map.ownerOf(this.space.placement, this.space.type, this.asStored(key));
    if (owner !== undefined) return owner;
    throw new YardError(
      'PGYARD_KEY_UNOWNED',
      `no shard owns a key that this statement gives to "${this.table.name}"."${this.key?.name}".`,
      `add a range or an entry to the distribution "${this.space.placement.distribution}".`,
    );
  }

  keyMissing(what: 'gives NULL' | 'gives no value'): YardError {
    return new YardError(
      'PGYARD_KEY_MISSING',
      `this statement ${what} for the shard key "${this.key?.name}" of "${this.table.name}".`,
      'give the column a value or a default, or allow NULL with "nulls": "home" in pgyard.json (docs/sharding.md#keys).',
    );
  }

  /** A timestamp(n) column rounds. A varchar(n) column drops spaces past its length, and refuses anything else there. */
  private asStored(key: ShardKey): ShardKey {
    const [type, precision] = [this.space?.type, this.key?.precision];
    if (precision !== undefined && isTimeKeyType(type)) return roundedTimeKey(type, String(key), precision);
    const limit = this.key?.maxLength;
    if (typeof key !== 'string' || limit === undefined || key.length <= limit) return key;
    return [...key].slice(0, limit).join('');
  }
}
