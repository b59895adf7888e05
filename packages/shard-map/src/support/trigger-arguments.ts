import { escapeIdentifier } from 'pg';

import type { ForeignKeyEnd } from './foreign-keys';

/** No setting changes how these are printed. */
const PLAIN_TYPES = ['smallint', 'integer', 'bigint', 'uuid', 'text', 'character varying'];

/** As `encode(tgargs, 'hex')` shows them. */
export function hexOfArguments(args: readonly string[]): string {
  return Buffer.from(args.map((arg) => `${arg}\0`).join('')).toString('hex');
}

/**
 * SQL that a trigger's function runs to get values of the rows $1 and $2, as two arrays of text. Unlike a WHEN clause,
 * it keeps no DDL from changing the columns.
 */
export function oldAndNewSql(textsOf: (row: string) => readonly string[]): string {
  const list = (row: string): string =>
    textsOf(row)
      .map((text) => `${text} COLLATE "default"`)
      .join(', ');
  return `SELECT ARRAY[${list('($1)')}], ARRAY[${list('($2)')}]`;
}

export function columnTexts({ columns, typesSql }: ForeignKeyEnd, row: string): string[] {
  return columns.map((name, at) => {
    const value = `${row}.${escapeIdentifier(name)}`;
    return PLAIN_TYPES.includes(typesSql[at] ?? '') ? `${value}::text` : `pgyard.text_of(${value})`;
  });
}
