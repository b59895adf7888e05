import type { Placement, ShardMap, TableDefinition } from '@pgyard/shard-map';
import type { Relation } from '../schema/schema';

/** Where a table's rows live. A partition lives where its parent does. */
export function placementOf(relation: Relation, map: ShardMap): Placement {
  return entryOf(relation, map)?.placement ?? { kind: 'home' };
}

export function isSharded(relation: Relation, map: ShardMap): boolean {
  return placementOf(relation, map).kind === 'sharded';
}

/** The map's entry that places the table, unless it lives on the home shard. */
export function entryOf(relation: Relation, map: ShardMap): TableDefinition | undefined {
  for (const { schema, name } of [relation, ...relation.ancestors]) {
    const entry = map.entryOf(schema, name);
    if (entry && entry.placement.kind !== 'home') return entry;
  }
  return undefined;
}
