import type { Queryable } from '../catalog/catalog';
import { keyTypeOfColumn } from '../keys/key';
import type { ShardMap } from '../map/shard-map';
import { foreignKeys, parentPath } from './foreign-keys';
import type { ListedTable } from './listed-tables';

/** Those of `tables` that are sharded, but lack their key or a foreign key on the way to it. Their new rows go home. */
export async function unplacedAmong(
  db: Queryable,
  map: ShardMap,
  tables: readonly ListedTable[],
): Promise<ListedTable[]> {
  const hasParents = tables.some(({ placement }) => placement.kind === 'sharded' && placement.parent);
  const keys = hasParents ? await foreignKeys(db, map) : [];
  return tables.filter(({ placement, columns }) => {
    if (placement.kind !== 'sharded') return false;
    if (!placement.parent) return !keyTypeOfColumn(columns.find(({ name }) => name === placement.key));
    const entry = map.tables.find((one) => one.placement === placement);
    return !parentPath(keys, entry);
  });
}

export function describeUnplaced({ name, placement }: ListedTable): string {
  const { key, parent } = placement.kind === 'sharded' ? placement : {};
  const lacks = parent
    ? `it or a table above it lacks the one validated foreign key, or the shard key, that places it with "${parent.name}"`
    : `it has no column "${key}" of a type that can be a shard key`;
  return `"${name}" is not placed yet: ${lacks}. Until then its new rows go to the home shard.`;
}
