import pg from 'pg';
import { encodeStatement, type Parameter } from './messages';
import { addFields, copyField, Result, type ResultBuilder } from './result-shape';

export type ExchangeCallback = (error: Error | null, result: pg.QueryResult) => void;

/** How the rows of an answer are to be given. */
export interface RowFormat {
  readonly rowMode?: string | undefined;
  readonly types?: pg.CustomTypesConfig | undefined;
}

/** A statement that a connection keeps by name. */
export interface Stored {
  readonly name: string;
  /** Its columns, once the server has parsed and described it. */
  fields: pg.FieldDef[] | undefined;
  /** Names to drop first, to make room. */
  readonly evicts: readonly string[];
}

/** The parts of pg's Query that its types leave out. */
interface QueryInternals {
  text: string;
  _rowMode: string | undefined;
  _result: ResultBuilder;
  _results: unknown;
  _accumulateRows: boolean;
  _checkForMultirow(): void;
  handleCommandComplete(message: unknown, connection: pg.Connection): void;
  handleReadyForQuery(connection: unknown): void;
}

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
  protected message: Buffer | undefined;
  private readonly known: pg.FieldDef[] | undefined;

  /** Like pg it uses the simple protocol if it has no values and no name. Throws if a value cannot be turned into text, before anything is sent. */
  constructor(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    callback: ExchangeCallback,
    private readonly stored?: Stored,
  ) {
    super(text, values, callback);
    if (format) this._results = this._result = new Result((this._rowMode = format.rowMode), format.types);
    const named = stored && { name: stored.name, evicts: stored.evicts, isParsed: stored.fields !== undefined };
    if (named || values?.length) this.message = encodeStatement(text, values?.map(prepareValue) ?? [], named);
    if (stored?.fields?.length) this.known = stored.fields;
  }

  submit(connection: pg.Connection): null {
    if (this.known) this.describe(this.known.map(copyField));
    if (!this.message) connection.query(this.text);
    else if (connection.stream.writable) connection.stream.write(this.message);
    return null;
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (this.stored) this.stored.fields = fields.map(copyField);
    this.describe(fields);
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
