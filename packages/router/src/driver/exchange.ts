import pg from 'pg';
import { noteTag } from './command-tag';
import { encodeStatement, encodeUnsynced, SYNC, type Parameter, type Stored } from './messages';
import { addFields, copyField, Result, type ResultBuilder } from './result-shape';

export type ExchangeCallback = (error: Error | null, result: pg.QueryResult) => void;

/** How the rows of an answer are to be given. */
export interface RowFormat {
  readonly rowMode?: string | undefined;
  readonly types?: pg.CustomTypesConfig | undefined;
}

/** A BEGIN that travels with the first statement of its transaction. */
export interface Opening {
  readonly statements: readonly string[];
  /** How many of them the server has reported as done. */
  done: number;
}

export interface ExchangeExtras {
  readonly stored?: Stored | undefined;
  /** Only with values. No Sync lies between the two, so if BEGIN fails the server skips the statement. */
  readonly opening?: Opening | undefined;
  /** Only with values, and outside a transaction. The server commits at the Sync, so that waits for this. */
  readonly approval?: Promise<void> | undefined;
}

/** The parts of pg's Query that its types leave out. */
interface QueryInternals {
  text: string;
  _rowMode: string | undefined;
  _result: ResultBuilder;
  _results: unknown;
  _accumulateRows: boolean;
  _checkForMultirow(): void;
  handleDataRow(message: { length: number }): void;
  handleCommandComplete(message: { text: string }, connection: pg.Connection): void;
  handleReadyForQuery(connection: unknown): void;
}

// Without the BEGIN a server would warn that there is no transaction.
const UNDO = Buffer.concat([encodeUnsynced('begin'), encodeUnsynced('rollback'), SYNC]);
const NO_EXTRAS: ExchangeExtras = {};
const { utils } = pg as unknown as { utils: { prepareValue(value: unknown): Parameter } };
const Query = pg.Query as unknown as new (text: string, values: unknown, callback: ExchangeCallback) => QueryInternals;

/** A value as pg would send it. Looked up for each call, since applications may replace pg's function. */
export function prepareValue(value: unknown): Parameter {
  return utils.prepareValue(value);
}

/**
 * pg's Query, less three of its costs: copying the config, writing five messages one by one, and shaping the rows anew.
 * That saves about what routing costs. With `stored` it also skips what the server has done before.
 */
export class Exchange extends Query {
  private readonly message: Buffer | undefined;
  private readonly stored: Stored | undefined;
  private readonly opening: Opening | undefined;
  private readonly approval: Promise<void> | undefined;
  private readonly known: pg.FieldDef[] | undefined;

  /** Like pg it uses the simple protocol if it has no values and no name. Throws if a value cannot be turned into text, before anything is sent. */
  constructor(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    callback: ExchangeCallback,
    { stored, opening, approval }: ExchangeExtras = NO_EXTRAS,
  ) {
    super(text, values, callback);
    this.stored = stored;
    this.opening = opening;
    this.approval = approval;
    if (format) this._results = this._result = new Result((this._rowMode = format.rowMode), format.types);
    if (stored || values?.length) this.message = encodeStatement(text, values?.map(prepareValue) ?? [], stored);
    if (opening) this.message = Buffer.concat([...opening.statements.map(encodeUnsynced), this.message as Buffer]);
    if (stored?.fields?.length) this.known = stored.fields;
  }

  submit(connection: pg.Connection): null {
    if (this.known) this.describe(this.known.map(copyField));
    if (!this.message) connection.query(this.text);
    else if (!this.approval) write(connection, this.message);
    else {
      write(connection, this.message.subarray(0, -SYNC.length));
      this.approval.then(
        () => write(connection, SYNC),
        () => write(connection, UNDO),
      );
    }
    return null;
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (this.stored) this.stored.fields = fields.map(copyField);
    this.describe(fields);
  }

  override handleCommandComplete(message: { text: string }, connection: pg.Connection): void {
    if (this.opening && this.opening.done < this.opening.statements.length) return void this.opening.done++;
    super.handleCommandComplete(message, connection);
    noteTag(this._result, message.text);
  }

  /** pg calls this only if the server found no fault. */
  override handleReadyForQuery(connection: unknown): void {
    if (this.stored) this.stored.fields ??= [];
    super.handleReadyForQuery(connection);
  }

  private describe(fields: pg.FieldDef[]): void {
    this._checkForMultirow();
    addFields(this._result, fields);
    this._accumulateRows = true;
  }
}

function write({ stream }: pg.Connection, bytes: Buffer): void {
  if (stream.writable) stream.write(bytes);
}
