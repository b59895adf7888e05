import {
  serverError,
  type RawCall,
  type RawClient,
  type RawResult,
  type RawRow,
  type RowOutlet,
} from '@pgyard/router/internal';
import type pg from 'pg';

type Outcome = { readonly results: readonly RawResult[] } | { readonly error: Error };

/** What a row takes in memory besides its values' characters, roughly. */
const [ROW_BYTES, VALUE_BYTES] = [32, 24];
const GO_ON = Promise.resolve();

/** A statement that has been started. The router is held back while its rows wait here to be taken. */
export class RowStream implements RowOutlet {
  isClosed = false;
  /** Known once `next` has returned. */
  fields: readonly pg.FieldDef[] = [];
  /** Counted only while it is being held. */
  heldBytes = 0;
  private readonly batches: RawRow[][] = [];
  private readonly ended: Promise<void>;
  private outcome: Outcome | undefined;
  /** Set by `hold`: how much it may keep. */
  private maxBytes: number | undefined;
  private overflow: Error | undefined;
  private wakeReader: (() => void) | undefined;
  private wakeRouter: (() => void) | undefined;

  constructor(
    private readonly client: RawClient,
    { text, values, route, isReused }: RawCall,
  ) {
    this.ended = client.run({ text, values, route, isReused, outlet: this }).then(
      (results) => this.finish({ results }),
      (error: Error) => this.finish({ error }),
    );
  }

  /** The client can take nothing else meanwhile. */
  get isRunning(): boolean {
    return this.outcome === undefined;
  }

  /** It has succeeded, and all its rows have been taken. */
  get isSpent(): boolean {
    return this.batches.length === 0 && !this.overflow && this.outcome !== undefined && 'results' in this.outcome;
  }

  /** Once `next` has given undefined. The rows of the first have been given. */
  get results(): readonly RawResult[] {
    return this.outcome && 'results' in this.outcome ? this.outcome.results : [];
  }

  /** Some rows, or undefined at the end. The statement's error comes after the rows that came before it. */
  async next(): Promise<RawRow[] | undefined> {
    if (this.overflow) throw this.overflow;
    while (this.batches.length === 0 && !this.outcome) {
      this.letRouterGoOn();
      await new Promise<void>((resolve) => (this.wakeReader = resolve));
    }
    const batch = this.batches.shift();
    if (!batch && this.outcome && 'error' in this.outcome) throw this.outcome.error;
    return batch;
  }

  /** Runs it to its end and keeps its rows, so that the client is free. Past `maxBytes`, `next` will throw. */
  hold(maxBytes: number): Promise<void> {
    if (this.outcome) return GO_ON;
    this.maxBytes = maxBytes;
    this.letRouterGoOn();
    return this.endedWell();
  }

  /** Drops the rest of its rows. */
  close(): Promise<void> {
    if (this.outcome) return GO_ON;
    this.drop();
    return this.endedWell();
  }

  take(fields: readonly pg.FieldDef[], rows: RawRow[]): Promise<void> {
    if (this.isClosed) return GO_ON;
    this.fields = fields;
    this.batches.push(rows);
    this.wakeReader?.();
    if (this.maxBytes === undefined) {
      const earlier = this.wakeRouter;
      return new Promise((resolve) => (this.wakeRouter = () => (earlier?.(), resolve())));
    }
    for (const row of rows)
      this.heldBytes += row.reduce((sum, value) => sum + VALUE_BYTES + (value?.length ?? 0), ROW_BYTES);
    if (this.heldBytes > this.maxBytes) {
      const hint = 'Read it to its end before other statements, in the text format, or select fewer rows.';
      this.overflow = serverError('54000', 'the gateway would have to hold too many rows of this result', hint);
      this.drop();
    }
    return GO_ON;
  }

  private drop(): void {
    this.isClosed = true;
    this.heldBytes = this.batches.length = 0;
    this.letRouterGoOn();
    // Only a read is ever left running. In a transaction block, a cancel would fail the transaction.
    if (this.client.transactionStatus === 'I') void this.client.cancel();
  }

  /** An error in rows that nobody has asked for is passed over, unless it has failed the transaction. */
  private async endedWell(): Promise<void> {
    await this.ended;
    if (this.outcome && 'error' in this.outcome && this.client.transactionStatus === 'E') throw this.outcome.error;
  }

  private letRouterGoOn(): void {
    const { wakeRouter } = this;
    this.wakeRouter = undefined;
    wakeRouter?.();
  }

  private finish(outcome: Outcome): void {
    this.outcome = outcome;
    const first = 'results' in outcome ? outcome.results[0] : undefined;
    if (first) this.fields = first.fields;
    if (first?.rows.length && !this.isClosed) this.batches.push(first.rows);
    this.wakeReader?.();
  }
}
