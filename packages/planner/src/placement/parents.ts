import type { KeyType, ShardedPlacement, ShardMap } from '@pgyard/shard-map';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';
import type { ForeignKey, Relation, Schema } from '../schema/schema';
import { placementOf } from './placement';

/** The way from a table that has a parent to the table that has the shard key. */
export interface Ancestry {
  /** Each foreign key, with the table that it leads to. */
  readonly steps: readonly [Step, ...Step[]];
  /** That of the last table. */
  readonly placement: ShardedPlacement;
  readonly type: KeyType;
}

interface Step {
  readonly key: ForeignKey;
  readonly parent: Relation;
}

/** Undefined unless the table has a parent, and every table on the way has what places it. */
export function ancestryOf(table: Relation, schema: Schema, map: ShardMap): Ancestry | undefined {
  const own = placementOf(table, map);
  const wanted = own.kind === 'sharded' ? own.parent : undefined;
  const key = table.foreignKeys.find(({ name, isValidated }) => name === table.placedBy && isValidated);
  if (!wanted || key?.parent.schema !== wanted.schema || key.parent.name !== wanted.name) return undefined;
  const parent = schema.relation(key.parent);
  const placement = parent && placementOf(parent, map);
  if (!parent || placement?.kind !== 'sharded') return undefined;
  if (placement.parent) {
    const above = ancestryOf(parent, schema, map);
    return above && { ...above, steps: [{ key, parent }, ...above.steps] };
  }
  const type = keyTypeOfColumn(parent.columns.find(({ name }) => name === placement.key));
  return type && { steps: [{ key, parent }], placement, type };
}

/** Whether the table or one above it lacks the foreign key to its parent. It may have had one, and rows on any shard. */
export function lacksParentKey(table: Relation, schema: Schema, map: ShardMap): boolean {
  const own = placementOf(table, map);
  if (own.kind !== 'sharded' || !own.parent) return false;
  const key = table.foreignKeys.find(({ name, isValidated }) => name === table.placedBy && isValidated);
  const isToParent = key?.parent.schema === own.parent.schema && key.parent.name === own.parent.name;
  const parent = isToParent ? schema.relation(key.parent) : undefined;
  return !parent || lacksParentKey(parent, schema, map);
}
