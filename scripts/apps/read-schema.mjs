// What the checks know of a schema comes from the unsharded copy, and not from `pgyard plan`.
import { formatTableName } from '../../dist/admin/index.js';

const OWN = `nspname NOT IN ('pgyard', 'information_schema') AND NOT starts_with(nspname, 'pg_')`;
const names = (table, numbers) => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY u(number, at)
  JOIN pg_attribute ON attrelid = ${table} AND attnum = number ORDER BY at)`;
const whole = (table) => `coalesce(pg_partition_root(${table}), ${table})::oid`;

const RELATIONS_SQL = `
  SELECT json_build_object(
    'oid', c.oid, 'schema', nspname, 'name', relname, 'sql', format('%I.%I', nspname, relname),
    'isTable', relkind IN ('r', 'p'), 'isPartition', relispartition,
    'hasTriggers', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal),
    'columns', ARRAY(
      SELECT json_build_object('name', attname, 'type', atttypid::regtype, 'isGenerated', attgenerated <> '',
        'isNullable', NOT attnotnull)
      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'primaryKey', ${names('c.oid', `(SELECT conkey FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p')`)},
    'uniqueKeys', ARRAY(SELECT to_json(${names('c.oid', 'indkey::int2[]')}) FROM pg_index WHERE indrelid = c.oid AND indisunique),
    'keys', ARRAY(
      SELECT json_build_object('parent', ${whole('confrelid')}, 'cascades', confdeltype = 'c',
        'columns', ${names('conrelid', 'conkey')}, 'parentColumns', ${names('confrelid', 'confkey')})
      FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND ${whole('conrelid')} = c.oid ORDER BY conname)) AS found
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm') AND relispopulated AND ${OWN}
    AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND deptype = 'e')
  ORDER BY nspname, relname`;

const DEFINITIONS_SQL = `
  SELECT format('%I.%I: %s', nspname, relname, part) AS line
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, LATERAL (
    SELECT concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull, attidentity, pg_get_expr(adbin, adrelid))
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT conname || ' ' || pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = c.oid AND contype NOT IN ('n', 't')
    UNION ALL SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = c.oid) parts(part)
  WHERE relkind IN ('r', 'p', 'v', 'm') AND ${OWN}`;

/** Every table, partition and view. `tables` leaves out the last two. */
export async function readSchema(server) {
  const relations = (await server.query(RELATIONS_SQL)).rows.map(({ found }) => JSON.parse(found));
  for (const relation of relations) {
    relation.label = formatTableName(relation);
    for (const key of relation.keys) key.parent = relations.find(({ oid }) => oid === key.parent);
  }
  return { relations, tables: relations.filter(({ isTable, isPartition }) => isTable && !isPartition) };
}

/** The columns, constraints and indexes, which are what an ORM's drift check compares. */
export async function readDefinitions(server) {
  return (await server.query(DEFINITIONS_SQL)).rows.map(({ line }) => line);
}

/** The table, and all that lead to it through the foreign keys that `follows` accepts. */
export function tablesBelow(table, tables, follows = () => true) {
  const found = new Set([table]);
  for (const parent of found)
    for (const child of tables)
      if (child.keys.some((key) => key.parent === parent && follows(key, child))) found.add(child);
  return [...found];
}
