import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { moveUnderWay } from '@pgyard/shard-map/internal';
import { ancestryOf } from '../placement/parents';
import { placementOf } from '../placement/placement';
import { keySpaceOf } from '../placement/usage';
import { tableSql } from '../plan/parent-lookup';
import type { Relation, Schema } from '../schema/schema';
import { quoteIdentifier } from '../sql/names';

/** Gives SQL for one of a row's columns. */
type ColumnSql = (name: string) => string;

/**
 * SQL that is true for the rows of a table that a shard owns, or undefined if it has no others. A row that has a parent
 * is owned if that is there and owned: the target of a move gets all of such a table's rows.
 */
export function ownershipSql(
  table: Relation,
  column: ColumnSql,
  { schema, map, shard }: { schema: Schema; map: ShardMap; shard: ShardName },
): string | undefined {
  const space = keySpaceOf(table, map);
  if (space) return map.ownershipSql(space.placement, space.type, shard, column(space.placement.key));
  const placement = placementOf(table, map);
  if (placement.kind !== 'sharded' || !placement.parent) return undefined;
  const steps = ancestryOf(table, schema, map)?.steps;
  if (!steps) throw moveUnderWay(`"${table.name}" lacks the foreign key that places it, and cannot be used`);
  const [{ key, parent }] = steps;
  if (parent.rowSecurity)
    throw moveUnderWay(`"${table.name}" has a parent with row security, and needs a condition on the shard key`);
  const alias = `pgyard_parent_${steps.length}`;
  const above: ColumnSql = (name) => `${alias}.${quoteIdentifier(name)}`;
  const matches = key.columns.map((name, at) => `${above(key.parentColumns[at] ?? '')} = ${column(name)}`);
  const owned = ownershipSql(parent, above, { schema, map, shard }) ?? 'true';
  const hasParent = `EXISTS (SELECT FROM ${tableSql(parent)} ${alias} WHERE ${[...matches, owned].join(' AND ')})`;
  const nullable = key.columns.filter((name) => !table.columns.find((one) => one.name === name)?.notNull);
  const orphans = shard === map.home ? nullable.map((name) => `${column(name)} IS NULL`) : [];
  return `(${[...orphans, hasParent].join(' OR ')})`;
}
