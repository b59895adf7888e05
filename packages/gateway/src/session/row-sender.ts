import type { RawRow } from '@pgyard/router/internal';
import { notSupported } from '../protocol/errors';
import type { Value } from '../protocol/message-writer';
import type { BinaryResults } from '../values/binary-results';
import type { Connection } from './connection';
import type { RowStream } from './row-stream';

/** Rows that a server converts go to it this many at a time. */
const CONVERT_ROWS = 5000;

/** Passes a statement's rows on to the client, no faster than that reads them. */
export class RowSender {
  private batch: readonly RawRow[] = [];
  private at = 0;

  constructor(
    private readonly connection: Connection,
    readonly stream: RowStream,
    private readonly binary: BinaryResults | undefined,
  ) {}

  /** Waits for the first rows or the end, and so for the columns. */
  async start(): Promise<void> {
    this.batch = (await this.stream.next()) ?? [];
    // pg reads every value as text, which spoils a binary one.
    if (this.stream.fields.some(({ format }) => format === 'binary'))
      throw notSupported("pgyard's gateway cannot fetch from a BINARY cursor", 'Declare the cursor without BINARY.');
  }

  /** Gives how many it has sent, which is fewer than `maxRows` only at the end. */
  async send(maxRows: number): Promise<number> {
    const { writer, client } = this.connection;
    let count = 0;
    while (count < maxRows) {
      if (this.at === this.batch.length) {
        if (this.stream.isSpent) break;
        this.batch = (await this.stream.next()) ?? [];
        this.at = 0;
        if (this.batch.length === 0) break;
      }
      const texts = this.batch.slice(this.at, this.at + Math.min(maxRows - count, CONVERT_ROWS));
      const rows: readonly Value[][] = this.binary ? await this.binary.convert(client, texts) : texts;
      this.at += rows.length;
      count += rows.length;
      for (const row of rows) {
        writer.dataRow(row);
        const room = writer.room();
        if (room) await room;
      }
    }
    return count;
  }
}
