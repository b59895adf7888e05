import type { ShardMap } from '@pgyard/shard-map';

import type { Column, Relation, UniqueIndex } from '../schema/schema';
import { linksOf } from './links';
import { entryOf } from './placement';

/** A column of a sharded table in which no two rows of the whole cluster have the same value. */
export interface UniqueColumn {
  readonly column: Column;
  readonly index: UniqueIndex;
  /** The config lists it under `lookup`, so the stored claims lead from its values to their shard keys. */
  readonly hasLookup: boolean;
}

export function uniqueColumnsOf(table: Relation, map: ShardMap): UniqueColumn[] {
  const entry = entryOf(table, map);
  // A parent's index does not cover the tables that inherit from it.
  if (entry?.placement.kind !== 'sharded' || table.hasChildren) return [];
  return table.uniqueIndexes.flatMap((index) => {
    const column = table.columns.find(({ name }) => index.keys.length === 1 && name === index.keys[0]);
    if (!column || !index.isStrict) return [];
    const isLink = linksOf(table, map).some(({ columns }) => columns.length === 1 && columns[0] === column.name);
    const isUnique = index.claims ? index.claims.isBuilt : isLink || entry.assumeUnique?.includes(column.name);
    const hasLookup = index.claims !== null && entry.lookup?.includes(column.name) === true;
    return isUnique ? [{ column, index, hasLookup }] : [];
  });
}
