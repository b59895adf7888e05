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

/** Rows on their way to a server, with one parameter for each column. */
export interface Shipment {
  readonly columns: readonly ShippedColumn[];
  readonly values: readonly string[];
  /** For each column with NULLs, the text that stands for them. Under `array_nulls = off` an array cannot say NULL. */
  readonly nullTexts: readonly (string | undefined)[];
}

/** The columns at `positions`, by default the first ones. Rows without columns still have to be counted. */
export function shipRows(
  rows: readonly RawRow[],
  columns: readonly ShippedColumn[],
  positions: readonly number[] = [...columns.keys()],
): Shipment {
  const nullTexts = positions.map((position) => nullTextFor(rows, position));
  const values = positions.map((position, index) => columnArray(rows, position, columns[index], nullTexts[index]));
  return { columns, nullTexts, values: values.length > 0 ? values : [textArray(rows.map(() => ''))] };
}

/** The same for rows that are looked up by a column: for each column, a JSON object from a key to its rows' values. */
export function shipByKey(rows: readonly RawRow[], columns: readonly ShippedColumn[], keyColumn: number): Shipment {
  const byKey = new Map<string, RawRow[]>();
  for (const row of rows) {
    const key = row[keyColumn];
    if (typeof key === 'string' && !byKey.get(key)?.push(row)) byKey.set(key, [row]);
  }
  const groups = [...byKey].map(([key, group]) => ({ name: JSON.stringify(key), group }));
  const nullTexts = columns.map((_column, index) => nullTextFor(rows, index));
  const values = columns.map((column, index) => {
    const array = (group: readonly RawRow[]): string => columnArray(group, index, column, nullTexts[index]);
    return `{${groups.map(({ name, group }) => `${name}:${JSON.stringify(array(group))}`).join()}}`;
  });
  return { columns, nullTexts, values };
}

export function textArray(values: readonly string[]): string {
  const quoted = (value: string): string => `"${NEEDS_ESCAPE.test(value) ? value.replace(/["\\]/g, '\\$&') : value}"`;
  return `{${values.map(quoted).join()}}`;
}

/**
 * A SELECT of rows that come in the parameters from `$first` on. With `keySql` they come by key, and it takes that key's.
 * The server finds a key in `jsonb` by binary search.
 */
export function shippedRowsSql(shipment: Shipment, first: number, keySql?: string): string {
  const values = shipment.columns.map(
    ({ restore }, index) => `${restore?.(`c${index}`)} AS ${gatheredColumnName(index)}`,
  );
  return `SELECT ${values.join(', ')} FROM ${unnested(shipment, first, false, keySql)}`;
}

/** Gives the positions of rows in sorted order, from a shipment with one column for each key. */
export function rankingSql(keys: readonly SortKey[], shipment: Shipment): string {
  const order = keys.map(({ descending, nullsFirst }, index) => {
    return `${shipment.columns[index]?.restore?.(`c${index}`)} ${descending ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`;
  });
  return `SELECT pg_catalog.array_agg(n - 1 ORDER BY ${order.join(', ')}, n) FROM ${unnested(shipment, 1, true)}`;
}

/** A text that no row has in this column, if some row has NULL there. */
function nullTextFor(rows: readonly RawRow[], position: number): string | undefined {
  if (!rows.some((row) => row[position] === null)) return undefined;
  const taken = new Set<string | null | undefined>();
  for (const row of rows) if (row[position]?.startsWith('~')) taken.add(row[position]);
  let number = 0;
  while (taken.has(`~${number}`)) number++;
  return `~${number}`;
}

function columnArray(
  rows: readonly RawRow[],
  position: number,
  column: ShippedColumn | undefined,
  nullText: string | undefined,
): string {
  const values = rows.map((row) => row[position] ?? nullText ?? '');
  // Numbers and uuids need no quotes.
  return column && ARRAY_TYPES.has(column.typeOid) ? `{${values.join()}}` : textArray(values);
}

function unnested({ columns, values, nullTexts }: Shipment, first: number, numbered: boolean, keySql?: string): string {
  const calls = values.map((_value, index) => {
    const parameter = `$${first + index}`;
    const text = keySql ? `(${parameter}::pg_catalog.jsonb OPERATOR(pg_catalog.->>) ${keySql})` : parameter;
    const nullText = nullTexts[index];
    // The server works this out as it plans, and so still knows how many rows there are.
    const array = nullText
      ? `pg_catalog.array_replace(${text}::pg_catalog.text[], '${nullText}', NULL)`
      : `${text}::pg_catalog.${ARRAY_TYPES.get(columns[index]?.typeOid ?? 0) ?? 'text'}[]`;
    return `pg_catalog.unnest(${array})`;
  });
  const names = [...values.map((_value, index) => `c${index}`), ...(numbered ? ['n'] : [])];
  return `ROWS FROM (${calls.join(', ')})${numbered ? ' WITH ORDINALITY' : ''} AS shipped(${names.join(', ')})`;
}
