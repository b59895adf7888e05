import type { ShardMap } from '@pgyard/shard-map';
import { placementOf } from '../placement/placement';
import { Usage, type Declarations } from '../placement/usage';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { Relation } from '../schema/schema';

// Whether a write's triggers are likely to leave work for the router: a foreign key to check on other shards, or a row
// to take there. Where this errs, as for a cascade, the trigger refuses and the statement is run again in a transaction.

export function insertLeavesWork({ foreignKeys }: Relation): boolean {
  return foreignKeys.some(({ isRelaxed }) => isRelaxed);
}

export function deleteLeavesWork({ isCrossingParent }: Relation): boolean {
  return isCrossingParent;
}

export function updateLeavesWork(table: Relation, set: readonly (string | undefined)[], map: ShardMap): boolean {
  const placement = placementOf(table, map);
  const watched = [
    ...table.foreignKeys.flatMap(({ name, columns, isRelaxed }) =>
      isRelaxed || name === table.placedBy ? columns : [],
    ),
    ...(table.isCrossingParent ? table.uniqueIndexes.flatMap(({ columns }) => columns) : []),
    ...(placement.kind === 'sharded' && table.relocates ? [placement.key] : []),
  ];
  return watched.some((name) => set.includes(name));
}

/** A trigger of the table that has run on a row's old shard, where it may have missed the rows of its new one. */
export function triggerAcrossShards(
  table: Relation,
  schema: SchemaSnapshot,
  map: ShardMap,
  declared: Declarations,
): string | undefined {
  return table.triggers.find((name) => new Usage(schema, map, declared).call(name).hidden)?.name;
}
