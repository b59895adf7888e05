import { YardError } from '@pgyard/errors';
import type { ScatterRead } from '@pgyard/planner';
import type pg from 'pg';
import type { BoundStatement, Wire } from '../../driver/wire';

/** Lower OIDs are fixed in PostgreSQL's source, so they are the same in every version. */
export const FIRST_UNFIXED_OID = 10_000;

/** What a server says of the caller's own statement. */
export interface Description {
  readonly fields: readonly pg.FieldDef[];
  /** An OID for a built-in type, else its name. */
  readonly parameterTypes: readonly (number | string)[];
}

/** A column that shards send and a server must read back. */
export interface ShippedColumn {
  readonly typeOid: number;
  /** Turns its text back into the value, with its modifier and collation. Missing for a type that has no input. */
  readonly restore: ((text: string) => string) | undefined;
  /** Some settings of DateStyle or extra_float_digits print it so that it cannot be read back exactly. */
  readonly fragile: boolean;
  /** Two values are equal just if their texts are. */
  readonly isEqualAsText: boolean;
}

// bool, bytea, "char", name, the integers, text, oid, json, char, varchar, time, interval, numeric, uuid, jsonb
const STURDY_TYPES = new Set([16, 17, 18, 19, 20, 21, 23, 25, 26, 114, 1042, 1043, 1083, 1186, 1700, 2950, 3802]);
// bool, the integers, text, oid, varchar, uuid
const ONE_TEXT_TYPES = new Set([16, 20, 21, 23, 25, 26, 1043, 2950]);

/** Throws the server's own error if the statement is wrong. */
export async function describeRead(wire: Wire, read: ScatterRead): Promise<Description> {
  const { fields, parameterTypes } = await wire.describe({ sql: read.text });
  if (parameterTypes.every((oid) => oid < FIRST_UNFIXED_OID)) return { fields, parameterTypes };
  const { rows } = await wire.run({
    sql: 'SELECT pg_catalog.format_type(oid, -1) FROM pg_catalog.unnest($1::pg_catalog.oid[]) oid',
    values: [`{${parameterTypes.join()}}`],
  });
  const named = parameterTypes.map((oid, index) => (oid < FIRST_UNFIXED_OID ? oid : (rows[index]?.[0] ?? '')));
  return { fields, parameterTypes: named };
}

/** The types, with each name turned into the OID that it has on this wire's server. */
export async function typesOn(wire: Wire, types: readonly (number | string)[]): Promise<number[]> {
  const names = types.filter((type) => typeof type === 'string');
  if (names.length === 0) return types as number[];
  const casts = names.map((_name, index) => `$${index + 1}::pg_catalog.regtype::pg_catalog.oid`);
  const { rows } = await wire.run({ sql: `SELECT ${casts.join()}`, values: names });
  return types.map((type) => (typeof type === 'number' ? type : Number(rows[0]?.[names.indexOf(type)])));
}

export function isFragile({ dataTypeID }: pg.FieldDef): boolean {
  return !STURDY_TYPES.has(dataTypeID);
}

/** Asks a server for the type and collation of each column of a statement, which it plans but does not run. */
export async function describeColumns(
  wire: Wire,
  statement: BoundStatement,
  fields: readonly pg.FieldDef[],
  keepDomains: boolean,
): Promise<ShippedColumn[]> {
  if (fields.length === 0) return [];
  const each = (item: (name: string, field: pg.FieldDef) => string | number): string =>
    fields.map((field, index) => item(`c${index}`, field)).join();
  // Without OFFSET the server would work out the statement's expressions on NULLs, which a domain may reject.
  const { rows } = await wire.run({
    ...statement,
    sql: `SELECT pg_catalog.format_type(t.oid, CASE WHEN t.typtype = 'd' THEN -1 ELSE c.modifier END),
        CASE WHEN t.typcollation <> 0 THEN c.collation_name END, t.typtype
      FROM (SELECT) one LEFT JOIN (SELECT * FROM (${statement.sql}\n) g(${each((name) => name)}) OFFSET 0) g ON false,
        ROWS FROM (
          pg_catalog.unnest(ARRAY[${each((name, { dataTypeID }) => (keepDomains ? `pg_catalog.pg_typeof(g.${name})` : dataTypeID))}]::pg_catalog.oid[]),
          pg_catalog.unnest(ARRAY[${each((_name, field) => field.dataTypeModifier)}]),
          pg_catalog.unnest(ARRAY[${each((name) => `pg_catalog.pg_collation_for(g.${name}::pg_catalog.text)`)}])
        ) WITH ORDINALITY c(type, modifier, collation_name, position)
        JOIN pg_catalog.pg_type t ON t.oid = c.type
      ORDER BY c.position`,
  });
  return fields.map((field, index) => {
    const [type, collation, kind] = rows[index] ?? [];
    const collate = collation && collation !== '"default"' ? ` COLLATE ${collation}` : '';
    // An outer join makes a NULL even of a domain that rejects one. So does a subquery without a row.
    const cast = (text: string): string =>
      kind === 'd' ? `(SELECT CAST(${text} AS ${type}) WHERE ${text} IS NOT NULL)` : `CAST(${text} AS ${type})`;
    return {
      typeOid: field.dataTypeID,
      restore: type && kind !== 'p' ? (text) => cast(text) + collate : undefined,
      fragile: kind !== 'e' && isFragile(field),
      // A database's default collation is always deterministic.
      isEqualAsText: kind === 'e' || (ONE_TEXT_TYPES.has(field.dataTypeID) && !collate),
    };
  });
}

/** Whether a server's columns are the ones that were described, perhaps long ago or on another shard. */
export function isAsDescribed(fields: readonly pg.FieldDef[], described: readonly pg.FieldDef[]): boolean {
  const builtIn = ({ dataTypeID }: pg.FieldDef): number => Math.min(dataTypeID, FIRST_UNFIXED_OID);
  return (
    fields.length === described.length &&
    described.every((field, index) => builtIn(field) === builtIn(fields[index] ?? field))
  );
}

export function schemaChanged(shard: string): YardError {
  return new YardError(
    'PGYARD_SCHEMA_CHANGED',
    `the columns that shard "${shard}" gives for this SELECT are not the ones that it was planned for.`,
    'run it again. If that does not help, the shards differ: apply the same migrations to each.',
  );
}
