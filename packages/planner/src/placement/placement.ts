import type { Placement, ShardMap } from '@pgyard/shard-map';
import type { Relation } from '../schema/schema';

/** Where a table's rows live. A partition lives where its parent does. */
export function placementOf(relation: Relation, map: ShardMap): Placement {
  for (const { schema, name } of [relation, ...relation.ancestors]) {
    const placement = map.placementOf(schema ?? 'public', name);
    if (placement.kind !== 'home') return placement;
  }
  return { kind: 'home' };
}
