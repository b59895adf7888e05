import type { ShardedPlacement, ShardMap } from '@pgyard/shard-map';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';
import { linksOf } from '../placement/links';
import { placementOf } from '../placement/placement';
import { uniqueColumnsOf } from '../placement/unique-columns';
import type { Relation } from '../schema/schema';
import type { QualifiedName } from '../sql/names';

/** Columns whose values place a row. Rows with equal values in two anchors of one kind are on one shard. */
export interface Anchor {
  /** Names a distribution and a type of key, or a table and a unique index's columns. */
  readonly kind: string;
  readonly columns: readonly string[];
  /** A unique index that holds only within a shard. At least one of the two anchors must not be. */
  readonly isWeak: boolean;
  /** These columns decide the row's shard. Any other anchor holds only once its constraint has been checked. */
  readonly places: boolean;
}

/** A sharded table's key, its foreign keys that stay within a shard, and its unique indexes. */
export function anchorsOf(table: Relation, map: ShardMap): Anchor[] {
  const placement = placementOf(table, map);
  if (placement.kind !== 'sharded') return [];
  const links = linksOf(table, map).flatMap(({ name, columns, parent, parentColumns }): Anchor[] => {
    const above = map.placementOf(parent.schema, parent.name);
    const keys = above.kind === 'sharded' ? keyAnchor(table, columns[parentColumns.indexOf(above.key)], above) : [];
    const places = name === table.placedBy;
    return [{ kind: rowsOf(parent, parentColumns), columns, isWeak: false }, ...keys].map((one) => ({
      ...one,
      places,
    }));
  });
  const unique = uniqueColumnsOf(table, map).map(({ index }) => index);
  const indexes = table.uniqueIndexes.flatMap((index): Anchor[] => {
    const columns = index.keys.filter((key) => key !== null);
    if (!index.isStrict || table.hasChildren || columns.length < index.keys.length) return [];
    const isWeak = !unique.includes(index) && !index.claims?.isBuilt;
    return [{ kind: rowsOf(table.ancestors.at(-1) ?? table, columns), columns, isWeak, places: false }];
  });
  return [...keyAnchor(table, placement.key, placement), ...links, ...indexes];
}

function keyAnchor({ columns }: Relation, name: string | undefined, placement: ShardedPlacement): Anchor[] {
  const column = placement.parent ? undefined : columns.find((one) => one.name === name);
  const kind = JSON.stringify([placement.distribution, keyTypeOfColumn(column)]);
  return column ? [{ kind, columns: [column.name], isWeak: false, places: true }] : [];
}

function rowsOf({ schema, name }: QualifiedName, columns: readonly string[]): string {
  return JSON.stringify([schema, name, columns]);
}
