import type { BoundStatement, RawRow, RowWatcher } from '../../driver/wire';
import { sizeOf } from './feed';

// A table of the finishing server is gathered only to narrow others. Past these it is read in place after all, so its
// rows do not count against the pool's limits.
const MAX_ROWS = 20_000;
const MAX_BYTES = 16 * 1024 * 1024;

export function withLocalLimit(statement: BoundStatement): BoundStatement {
  return { ...statement, sql: `SELECT * FROM (${statement.sql}) pgyard_local LIMIT ${MAX_ROWS + 1}` };
}

/** Gives a row just if the statement has too many, without sending them. */
export function localLimitProbe(statement: BoundStatement): BoundStatement {
  return { ...statement, sql: `SELECT FROM (${statement.sql}) pgyard_local OFFSET ${MAX_ROWS} LIMIT 1` };
}

export function hasTooManyRows(rows: readonly RawRow[]): boolean {
  return rows.length > MAX_ROWS;
}

/** Empties the rows past the limit as they arrive. To throw would end the whole scatter. */
export function localWatcher(): RowWatcher {
  let bytes = 0;
  return (row) => {
    bytes += sizeOf(row);
    if (bytes > MAX_BYTES) row.length = 0;
  };
}

export function isPastLocalLimit(rows: readonly RawRow[]): boolean {
  return hasTooManyRows(rows) || rows.at(-1)?.length === 0;
}
