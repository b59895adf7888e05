import { gatheredColumnName, type SortKey } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';
import type { ShippedColumn } from './description';

const NEEDS_ESCAPE = /["\\]/;
/** These come as arrays of their own type, which the server reads in half the time that a cast of each text takes. */
const ARRAY_TYPES = new Map([
  [20, 'int8'],
  [21, 'int2'],
  [23, 'int4'],
  [1700, 'numeric'],
  [2950, 'uuid'],
]);

/** One column of the rows, as the text of an array. */
export function columnArray(rows: readonly RawRow[], column: number): string {
  return textArray(rows.map((row) => row[column] ?? null));
}

export function textArray(values: readonly (string | null)[]): string {
  const quoted = (value: string): string => `"${NEEDS_ESCAPE.test(value) ? value.replace(/["\\]/g, '\\$&') : value}"`;
  return `{${values.map((value) => (value === null ? 'NULL' : quoted(value))).join()}}`;
}

/** The values for the parameters of `shippedRowsSql`. Rows without columns still have to be counted. */
export function shippedValues(rows: readonly RawRow[], columns: number): string[] {
  return Array.from({ length: Math.max(1, columns) }, (_value, column) => columnArray(rows, column));
}

/** The same for rows that are looked up by a column: for each column, a JSON object from a key to its rows' values. */
export function shippedByKey(rows: readonly RawRow[], columns: number, keyColumn: number): string[] {
  const byKey = new Map<string, RawRow[]>();
  for (const row of rows) {
    const key = row[keyColumn];
    if (typeof key === 'string' && !byKey.get(key)?.push(row)) byKey.set(key, [row]);
  }
  const groups = [...byKey].map(([key, group]) => ({ name: JSON.stringify(key), group }));
  return Array.from(
    { length: columns },
    (_value, column) =>
      `{${groups.map(({ name, group }) => `${name}:${JSON.stringify(columnArray(group, column))}`).join()}}`,
  );
}

/**
 * A SELECT of rows that come in parameters, one for each column, from `$first` on. With `keySql` they come by key, and it
 * takes that key's. The server finds a key in `jsonb` by binary search.
 */
export function shippedRowsSql(columns: readonly ShippedColumn[], first: number, keySql?: string): string {
  const names = columns.map((_column, index) => gatheredColumnName(index));
  const values = columns.map(({ restore }, index) => `${restore?.(`c${index}`)} AS ${names[index]}`);
  return `SELECT ${values.join(', ')} FROM ${unnested(columns.length > 0 ? columns : [undefined], first, false, keySql)}`;
}

/** Gives the positions of rows in sorted order, from one parameter for each key. */
export function rankingSql(keys: readonly SortKey[], columns: readonly ShippedColumn[]): string {
  const order = keys.map(({ column, descending, nullsFirst }, index) => {
    return `${columns[column]?.restore?.(`c${index}`)} ${descending ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`;
  });
  return `SELECT pg_catalog.array_agg(n - 1 ORDER BY ${order.join(', ')}, n) FROM ${unnested(
    keys.map(({ column }) => columns[column]),
    1,
    true,
  )}`;
}

function unnested(
  columns: readonly (ShippedColumn | undefined)[],
  first: number,
  numbered: boolean,
  keySql?: string,
): string {
  const indexes = [...columns.keys()];
  const typeOf = (index: number): string => ARRAY_TYPES.get(columns[index]?.typeOid ?? 0) ?? 'text';
  const array = (number: number): string =>
    keySql === undefined ? `$${number}` : `($${number}::pg_catalog.jsonb OPERATOR(pg_catalog.->>) ${keySql})`;
  const calls = indexes.map((index) => `pg_catalog.unnest(${array(first + index)}::pg_catalog.${typeOf(index)}[])`);
  const names = [...indexes.map((index) => `c${index}`), ...(numbered ? ['n'] : [])];
  return `ROWS FROM (${calls.join(', ')})${numbered ? ' WITH ORDINALITY' : ''} AS shipped(${names.join(', ')})`;
}
