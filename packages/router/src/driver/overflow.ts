import type pg from 'pg';
import { Exchange, type ExchangeCallback, type ExchangeExtras, type RowFormat } from './exchange';
import type { RawRow } from './wire';

/** An answer is whole, and so can be retried, up to this size. Past it, its rows are handed on in batches of it. */
export const OVERFLOW_BYTES = 256 * 1024;

/** Takes an answer's rows so far, and resolves when there is room for more. Undefined leaves them in the answer. */
export type Overflow = (fields: readonly pg.FieldDef[], rows: RawRow[]) => Promise<void> | undefined;

/** An exchange whose large answer does not pile up in memory. Its rows must be asked for as arrays of text. */
export class OverflowingExchange extends Exchange {
  private bytes = 0;

  constructor(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    callback: ExchangeCallback,
    extras: ExchangeExtras | undefined,
    private readonly overflow: Overflow,
  ) {
    super(text, values, format, callback, extras);
  }

  override handleDataRow(message: { length: number }): void {
    super.handleDataRow(message);
    this.bytes += message.length;
    if (this.bytes < OVERFLOW_BYTES) return;
    this.bytes = 0;
    const result = this._result;
    if (this.overflow(result.fields, result.rows as RawRow[])) result.rows = [];
  }
}
