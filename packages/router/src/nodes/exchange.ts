import pg from 'pg';

type Parameter = string | Buffer | null;
export type ExchangeCallback = (error: Error | null, result: pg.QueryResult) => void;

export type ExchangeConfig =
  string | { text: string; rowMode?: string | undefined; types?: pg.CustomTypesConfig | undefined };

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
  values: unknown[] | undefined;
  _rowMode: string | undefined;
  handleRowDescription(message: { fields: pg.FieldDef[] }): void;
  handleReadyForQuery(connection: unknown): void;
}

const { utils } = pg as unknown as { utils: { prepareValue(value: unknown): Parameter } };
const Query = pg.Query as unknown as new (
  config: string | object,
  values: unknown,
  callback: ExchangeCallback,
) => QueryInternals;

/** A value as pg would send it. Looked up for each call, since applications may replace pg's function. */
export function prepareValue(value: unknown): Parameter {
  return utils.prepareValue(value);
}

const DESCRIBE = Buffer.from('D\0\0\0\x06P\0', 'latin1');
const EXECUTE_AND_SYNC = Buffer.from('E\0\0\0\x09\0\0\0\0\0S\0\0\0\x04', 'latin1');

/**
 * pg's Query, with its five protocol messages written as one buffer. That saves about what routing costs. With `stored`
 * it also skips what the server has done before.
 */
export class Exchange extends Query {
  private readonly message: Buffer;
  private readonly known: pg.FieldDef[] | undefined;

  /** Throws if a value cannot be turned into text, before anything is sent. */
  constructor(
    config: ExchangeConfig,
    values: unknown[],
    callback: ExchangeCallback,
    private readonly stored?: Stored,
  ) {
    super(config, values, callback);
    this.message = encode(
      this.text,
      values.map((value) => prepareValue(value)),
      stored,
    );
    if (stored?.fields?.length) this.known = stored.fields;
  }

  submit({ stream }: pg.Connection): null {
    if (this.known) super.handleRowDescription({ fields: [...this.known] });
    if (stream.writable) stream.write(this.message);
    return null;
  }

  override handleRowDescription(message: { fields: pg.FieldDef[] }): void {
    if (this.stored) this.stored.fields = [...message.fields];
    super.handleRowDescription(message);
  }

  /** pg calls this only if the server found no fault. */
  override handleReadyForQuery(connection: unknown): void {
    if (this.stored) this.stored.fields ??= [];
    super.handleReadyForQuery(connection);
  }
}

function encode(text: string, parameters: readonly Parameter[], stored: Stored | undefined): Buffer {
  const name = stored?.name ?? '';
  const isNew = stored?.fields === undefined;
  const textBytes = isNew ? Buffer.byteLength(text) : 0;
  const sizes = parameters.map((value) => (value === null ? 0 : Buffer.byteLength(value)));
  const evicted = isNew ? (stored?.evicts ?? []) : [];
  const close = evicted.reduce((sum, old) => sum + 7 + old.length, 0);
  const parse = isNew ? 9 + name.length + textBytes : 0;
  const bind = 13 + name.length + sizes.reduce((sum, size) => sum + size + 6, 0);
  const bytes = Buffer.allocUnsafe(close + parse + bind + (isNew ? DESCRIBE.length : 0) + EXECUTE_AND_SYNC.length);

  let at = 0;
  const start = (type: number, size: number): void => {
    bytes[at] = type;
    at = bytes.writeInt32BE(size - 1, at + 1);
  };
  const string = (value: string): void => {
    if (value) at += bytes.write(value, at);
    bytes[at++] = 0;
  };
  for (const old of evicted) {
    start(0x43, 7 + old.length);
    string(`S${old}`);
  }
  if (isNew) {
    start(0x50, parse);
    string(name);
    string(text);
    at = bytes.writeInt16BE(0, at);
  }
  start(0x42, bind);
  string('');
  string(name);
  at = bytes.writeUInt16BE(parameters.length, at);
  for (const value of parameters) at = bytes.writeInt16BE(value !== null && typeof value !== 'string' ? 1 : 0, at);
  at = bytes.writeUInt16BE(parameters.length, at);
  parameters.forEach((value, index) => {
    at = bytes.writeInt32BE(value === null ? -1 : (sizes[index] ?? 0), at);
    if (value !== null) at += typeof value === 'string' ? bytes.write(value, at) : value.copy(bytes, at);
  });
  at = bytes.writeInt16BE(0, at);
  if (isNew) at += DESCRIBE.copy(bytes, at);
  EXECUTE_AND_SYNC.copy(bytes, at);
  return bytes;
}
