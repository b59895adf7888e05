import type pg from 'pg';
import { noteTag } from './command-tag';
import type { TextRows } from './connection';
import type { RowFormat } from './exchange';
import { Result } from './result-shape';

/** What pg gives for a statement that returns no rows. `tag` is the server's, without the count. */
export function commandResult(tag: string, rowCount: number | null = null): pg.QueryResult {
  const result = Object.assign(new Result(), { command: tag.split(' ', 1)[0] ?? '', rowCount });
  noteTag(result, tag);
  return result;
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
