import { escapeIdentifier } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';
import type { Table } from '../cluster/tables';
import type { Problem } from './problem';

/** A column that can name a large object: its type is oid, or is made of it as a domain, an array or a row. */
export interface ObjectColumn {
  readonly table: Table;
  readonly name: string;
}

const MAX_OID = 2 ** 32 - 1;

const COLUMNS_SQL = `
  WITH RECURSIVE made_of(relation, name, type) AS (
    SELECT attrelid, attname, atttypid FROM pg_attribute WHERE attrelid = ANY ($1::oid[]) AND attnum > 0 AND NOT attisdropped
    UNION SELECT relation, name, part FROM made_of JOIN pg_type t ON t.oid = type, LATERAL (
      VALUES (typbasetype), (typelem) UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
    ) parts(part) WHERE part <> 0)
  SELECT relation::int8::float8 AS oid, name FROM made_of WHERE type = 'oid'::regtype ORDER BY 1, 2`;

export async function readObjectColumns(server: MoverConnection, tables: readonly Table[]): Promise<ObjectColumn[]> {
  const byOid = new Map(tables.map((table) => [table.oid, table]));
  const found = await server.rows<{ oid: number; name: string }>(COLUMNS_SQL, [[...byOid.keys()]]);
  return found.map(({ oid, name }) => ({ table: byOid.get(oid) as Table, name }));
}

/** Looks among the rows that `filter` picks for one that names a large object, since replication carries none. */
export async function findLargeObject(
  server: MoverConnection,
  { table, name }: ObjectColumn,
  filter: string,
  from = `ONLY ${table.sql}`,
): Promise<Problem | undefined> {
  const column = escapeIdentifier(name);
  // However deep an oid lies in a value, it is printed as a number.
  const [found] = await server.rows<{ object: string }>(`
    SELECT digits[1] AS object FROM (SELECT format('%s', ${column}) AS printed FROM ${from} WHERE ${filter}) carried,
      regexp_matches(printed, '[0-9]{1,10}', 'g') digits
    WHERE EXISTS (SELECT FROM pg_largeobject_metadata)
      AND EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = least(digits[1]::int8, ${MAX_OID})::oid) LIMIT 1`);
  if (!found) return undefined;
  return [
    'PGYARD_TABLE_UNMOVABLE',
    `the column ${column} of ${table.sql} on ${server.label} names the large object ${found.object}, which would stay behind when its row is copied.`,
    `keep the contents in the row, as with ALTER TABLE ${table.sql} ALTER ${column} TYPE bytea USING lo_get(${column}), or keep the table unlisted.`,
  ];
}
