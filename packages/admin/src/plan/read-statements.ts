import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';

import type { AdminConnection } from '@pgyard/connection';
import { sqlStateOf, YardError } from '@pgyard/errors';
import { hasSqlDetails, loadModule, parseSync } from 'libpg-query';

import { ConfigProblem, lineAt } from '../config/config-problem';
import { decodeText } from '../config/decode-text';
import { unreadableBecause } from '../config/load-config';
import { OWN_STATEMENT } from './sample';

const MAX_MEBIBYTES = 16;
const MAX_BYTES = MAX_MEBIBYTES * 1024 * 1024;
const NOT_PRELOADED = '55000';

export interface Statements {
  readonly source: string;
  /** How often each text ran. */
  readonly calls: ReadonlyMap<string, number>;
}

/** A statement counts as often as the file has it. */
export async function readStatementFile(file: string): Promise<Statements> {
  const invalid = (where: string, problem: string, hint: string, cause?: unknown): YardError =>
    new YardError('PGYARD_STATEMENTS_INVALID', `${where}: ${problem}`, hint, { cause });
  const contents = await buffer(createReadStream(file, { end: MAX_BYTES })).catch((cause: unknown) => {
    throw invalid(file, `${unreadableBecause(cause)}.`, 'give --statements the path of a file of SQL.', cause);
  });
  if (contents.length > MAX_BYTES) throw invalid(file, `it is larger than ${MAX_MEBIBYTES} MiB.`, 'give a part of it.');
  await loadModule();
  let text = '';
  try {
    text = decodeText(contents);
    return { source: file, calls: countStatements(text) };
  } catch (error) {
    if (error instanceof ConfigProblem) throw invalid(file, error.message, error.hint);
    if (!hasSqlDetails(error)) throw invalid(file, 'the SQL nests too deeply.', 'take that statement out.', error);
    const before = [...text].slice(0, error.sqlDetails?.cursorPosition).join('');
    const hint = 'write plain SQL, with ";" after each statement and $1, $2 and so on for parameters.';
    throw invalid(`${file}:${lineAt(before, before.length)}`, `${error.message}.`, hint, error);
  }
}

function countStatements(text: string): Map<string, number> {
  const [bytes, calls] = [Buffer.from(text), new Map<string, number>()];
  for (const { stmt_location: start = 0, stmt_len: length } of text.trim() === ''
    ? []
    : (parseSync(text).stmts ?? [])) {
    const sql = bytes.toString('utf8', start, length ? start + length : undefined).trim();
    calls.set(sql, (calls.get(sql) ?? 0) + 1);
  }
  return calls;
}

/** Undefined unless pg_stat_statements is installed and loaded. */
export async function readRecordedStatements(db: AdminConnection): Promise<Statements | undefined> {
  const [extension] = await db.transaction(() =>
    db.rows<{ schema: string }>(`
      SELECT extnamespace::regnamespace::text AS schema FROM pg_extension
      WHERE extname = 'pg_stat_statements' AND has_schema_privilege(extnamespace, 'USAGE')`),
  );
  if (!extension) return undefined;
  // Other roles' statements have no id, and no text, for a role without pg_read_all_stats.
  const sql = `
    SELECT ${OWN_STATEMENT} query, sum(calls)::float8 AS calls FROM ${extension.schema}.pg_stat_statements
    WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND toplevel
      AND queryid IS NOT NULL AND strpos(query, $1) = 0 GROUP BY query`;
  try {
    const rows = await db.transaction(() => db.rows<{ query: string; calls: number }>(sql, [OWN_STATEMENT]));
    return { source: 'pg_stat_statements', calls: new Map(rows.map(({ query, calls }) => [query, calls])) };
  } catch (error) {
    if (error instanceof YardError && sqlStateOf(error.cause) === NOT_PRELOADED) return undefined;
    throw error;
  }
}
