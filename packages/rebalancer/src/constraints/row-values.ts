// A table with no unique index is replicated with REPLICA IDENTITY FULL. The target then changes the first row whose
// values are all equal to the old ones, which is exact for duplicates, but not for every type.
import { escapeIdentifier, types } from 'pg';

import { stateOf, type MoverConnection } from '../cluster/mover-connection';
import type { Table } from '../cluster/tables';

const UNDEFINED_FUNCTION = '42883';
const { BOOL, BYTEA, DATE, INT2, INT4, INT8, OID, TEXT, TIME, TIMESTAMP, TIMESTAMPTZ, UUID, VARCHAR } = types.builtins;
const EXACT_TYPES: number[] = [
  BOOL,
  BYTEA,
  DATE,
  INT2,
  INT4,
  INT8,
  OID,
  TEXT,
  TIME,
  TIMESTAMP,
  TIMESTAMPTZ,
  UUID,
  VARCHAR,
];

/** Whether two of its rows might be equal and yet differ, as 1.0 and 1.00 do. */
export function mayHaveLookalikes({ columns }: Table): boolean {
  return columns.some(
    ({ baseTypeOid, deterministic, typeSql }) =>
      !(deterministic && EXACT_TYPES.includes(baseTypeOid)) && !/^numeric\(\d+,\d+\)$/.test(typeSql),
  );
}

/** Outside a transaction. False if a column has no equality, as one of type json has not. */
export async function canCompareRows(server: MoverConnection, { sql }: Table): Promise<boolean> {
  try {
    await server.query(`SELECT DISTINCT * FROM ONLY ${sql} LIMIT 0`);
    return true;
  } catch (error) {
    if (stateOf(error) === UNDEFINED_FUNCTION) return false;
    throw error;
  }
}

/** Whether one of the `changed` rows, a FROM item called `w`, has a lookalike among those or in the table. */
export async function hasLookalike(
  server: MoverConnection,
  { sql, columns }: Table,
  changed: string,
): Promise<boolean> {
  const whole = `SELECT ROW(${columns.map(({ name }) => escapeIdentifier(name)).join(', ')})::${sql} AS whole`;
  const found = await server.rows(`WITH changed AS MATERIALIZED (${whole} FROM ${changed})
    SELECT FROM changed JOIN (${whole} FROM ONLY ${sql} UNION ALL TABLE changed) other USING (whole)
    WHERE NOT record_image_eq(changed.whole, other.whole) LIMIT 1`);
  return found.length > 0;
}
