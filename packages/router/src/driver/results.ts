import type pg from 'pg';
import type { TextRows } from './connection';
import type { RowFormat } from './exchange';
import { Result } from './result-shape';

/** What pg gives for a statement that returns no rows. */
export function commandResult(command: string, rowCount: number | null = null): pg.QueryResult {
  return Object.assign(new Result(), { command, rowCount });
}

/** What pg makes of rows that a server sent as text. */
export function parsedResult(
  fields: readonly pg.FieldDef[],
  rows: TextRows,
  { rowMode, types }: RowFormat,
): pg.QueryResult {
  const result = new Result(rowMode, types);
  result.addFields(fields);
  return Object.assign(result, { rows: rows.map((row) => result.parseRow(row)) });
}

/** Joins the results of a script's statements as pg does: one alone, or an array. */
export function scriptResult(results: readonly pg.QueryResult[]): pg.QueryResult {
  return (results.length === 1 ? results[0] : results) as pg.QueryResult;
}
