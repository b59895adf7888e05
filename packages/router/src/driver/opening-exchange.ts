import type pg from 'pg';
import { Exchange, type ExchangeCallback, type RowFormat } from './exchange';
import { encodeUnsynced } from './messages';

/** A BEGIN that travels with the first statement of its transaction. */
export interface Opening {
  readonly sql: string;
  /** The server has said so. */
  isDone: boolean;
}

let last = { sql: '', bytes: encodeUnsynced('') };

/** The statement must have values. There is no Sync between the two, so if BEGIN fails the server skips the statement, rather than commit it. */
export class OpeningExchange extends Exchange {
  constructor(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    callback: ExchangeCallback,
    private readonly opening: Opening,
  ) {
    super(text, values, format, callback);
    if (last.sql !== opening.sql) last = { sql: opening.sql, bytes: encodeUnsynced(opening.sql) };
    if (!this.message) throw new Error('a statement without values cannot carry a BEGIN');
    this.message = Buffer.concat([last.bytes, this.message]);
  }

  override handleCommandComplete(message: unknown, connection: pg.Connection): void {
    if (this.opening.isDone) super.handleCommandComplete(message, connection);
    this.opening.isDone = true;
  }
}
