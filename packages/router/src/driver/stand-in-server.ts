import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { RawRow } from './wire';

/** What pg's client calls on a pg-cursor, a pg-query-stream or a pg.Query. */
interface Reader {
  readonly _result?: object;
  submit(connection: unknown): Error | null | void;
  handleRowDescription(message: { fields: pg.FieldDef[] }): void;
  handleDataRow(message: { fields: RawRow }): void;
  handlePortalSuspended(connection: unknown): void;
  handleCommandComplete(message: { text: string }, connection: unknown): void;
  handleReadyForQuery(connection: unknown): void;
  handleError(error: unknown, connection: unknown): void;
}

type Message = { readonly kind: 'describe' | 'sync' } | { readonly kind: 'execute'; readonly rows: number };

export interface RowSource {
  readonly fields: pg.FieldDef[];
  /** Undefined after the last batch. */
  next(): Promise<RawRow[] | undefined>;
}

/** Stands where pg's Connection would, and answers a submittable with rows from elsewhere. Its statement is ignored. */
export class StandInServer extends EventEmitter {
  readonly stream = {};
  readonly parsedStatements = {};
  readonly submittedNamedStatements = {};
  private readonly messages: Message[] = [];
  private interruption: { readonly error: unknown } | undefined;
  private wake: (() => void) | undefined;
  private ready = false;
  private readonly reader: Reader;

  constructor(submittable: pg.Submittable) {
    super();
    this.reader = submittable as unknown as Reader;
  }

  start(): void {
    const refused = this.reader.submit(this);
    if (refused) throw refused;
  }

  addToResult(fields: object): void {
    Object.assign(this.reader._result ?? {}, fields);
  }

  /** Answers the submittable's messages as a server would, up to its Sync. */
  async serve(rows: RowSource, tag?: string): Promise<void> {
    const { reader } = this;
    let batch: RawRow[] | undefined = [];
    let position = 0;
    for (let message = await this.receive(); message.kind !== 'sync'; message = await this.receive()) {
      if (message.kind !== 'execute') {
        reader.handleRowDescription({ fields: rows.fields });
        this.emit('rowDescription');
        continue;
      }
      let sent = 0;
      while (batch && (message.rows <= 0 || sent < message.rows)) {
        const row = batch[position++];
        if (row) {
          reader.handleDataRow({ fields: row });
          sent++;
        } else {
          batch = await rows.next();
          position = 0;
        }
      }
      if (batch) reader.handlePortalSuspended(this);
      else reader.handleCommandComplete({ text: tag ?? `SELECT ${sent}` }, this);
    }
  }

  end(failure?: { readonly error: unknown }): void {
    if (failure) this.reader.handleError(failure.error, this);
    else this.reader.handleReadyForQuery(this);
    this.ready = true;
    this.emit('readyForQuery');
  }

  // What follows is what the submittable calls.

  parse(): void {}
  bind(): void {}
  close(): void {}
  flush(): void {}

  describe(): void {
    this.post({ kind: 'describe' });
  }

  execute({ rows }: { rows?: number | string }): void {
    this.post({ kind: 'execute', rows: Number(rows ?? 0) });
  }

  sync(): void {
    this.post({ kind: 'sync' });
  }

  query(): void {
    this.describe();
    this.execute({});
    this.sync();
  }

  private async receive(): Promise<Message> {
    for (;;) {
      if (this.interruption) throw this.interruption.error;
      const message = this.messages.shift();
      if (message) return message;
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }

  interrupt(error: unknown): void {
    this.interruption ??= { error };
    this.wake?.();
  }

  override once(event: string | symbol, listener: () => void): this {
    // A cursor that is closed after an error waits for this, however long ago it came.
    if (event === 'readyForQuery' && this.ready) setImmediate(listener);
    else super.once(event, listener);
    return this;
  }

  private post(message: Message): void {
    this.messages.push(message);
    this.wake?.();
  }
}
