import type { SqlBuilder } from '@pgyard/planner';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { addTextRows, textColumn } from '../attempt/text-rows';

/** Rows of values for some columns of the table `t`, with the types that their texts are read as. */
export interface Wanted {
  readonly columns: readonly string[];
  readonly typesSql: readonly string[];
  readonly rows: TextRows;
}

const own = (name: string): string => `t.${pg.escapeIdentifier(name)}`;

/** Adds a condition that is true for the rows that have any of the values, in a form that can rule out shards. */
export function addMatch(sql: SqlBuilder, { columns, typesSql, rows }: Wanted): SqlBuilder {
  const [first, second] = rows;
  if (first && !second) {
    columns.forEach((name, at) => {
      sql.add(at > 0 ? ' AND ' : '', `${own(name)} = CAST(`).bind(first[at]);
      sql.add(` AS ${typesSql[at]})`);
    });
    return sql;
  }
  if (columns.length === 1 && !typesSql[0]?.endsWith('[]')) {
    sql.add(`${own(columns[0] ?? '')} = ANY (CAST(`).bind(rows.map(([value]) => value));
    return sql.add(` AS ${typesSql[0]}[]))`);
  }
  sql.add(
    `(${columns.map(own).join(', ')}) IN (SELECT ${typesSql.map((type, at) => textColumn(at, type)).join(', ')} FROM `,
  );
  return addTextRows(sql, rows, columns.length).add(')');
}

/** Adds a SELECT of the rows in `from` that have any of the values. Its first output is the place of their value. */
export function addSearch(sql: SqlBuilder, from: string, wanted: Wanted, output?: string): SqlBuilder {
  const { columns, typesSql, rows } = wanted;
  const more = output === undefined ? '' : `, ${output}`;
  if (rows.length === 1) return addMatch(sql.add(`SELECT 0${more} FROM ${from} WHERE `), wanted);
  const numbered = rows.map((row, place) => [...row, String(place)]);
  addTextRows(sql.add(`SELECT pgyard_rows.c${columns.length}${more} FROM ${from}, `), numbered, columns.length + 1);
  return sql.add(
    ' WHERE ',
    columns.map((name, at) => `${own(name)} = ${textColumn(at, typesSql[at] ?? '')}`).join(' AND '),
  );
}

export function distinctRows(rows: TextRows): TextRows {
  return [...new Map(rows.map((row) => [JSON.stringify(row), row])).values()];
}
