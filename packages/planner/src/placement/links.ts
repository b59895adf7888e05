import type { ShardMap } from '@pgyard/shard-map';
import { foreignKeyKind } from '@pgyard/shard-map/internal';
import type { ForeignKey, Relation } from '../schema/schema';
import { entryOf } from './placement';

/** A sharded table's foreign keys that each shard enforces. Each proves that its two rows are on one shard. */
export function linksOf(table: Relation, map: ShardMap): ForeignKey[] {
  const entry = entryOf(table, map);
  // In format 1 several shards may have the parent's id. No foreign key covers the tables that inherit.
  if (map.format < 2 || entry?.placement.kind !== 'sharded' || table.hasChildren) return [];
  return table.foreignKeys.filter(({ name, columns, parent, parentColumns, isValidated, isRelaxed }) => {
    const above = map.entryOf(parent.schema, parent.name);
    if (!isValidated || isRelaxed || above?.placement.kind !== 'sharded') return false;
    const child = { entry, columns, keyType: undefined };
    const target = { entry: above, columns: parentColumns, keyType: undefined };
    return foreignKeyKind(name, child, target, name === table.placedBy) !== 'crossing';
  });
}
