import type { Socket } from 'node:net';
import { answerAtTurnEnd } from '@pgyard/router/internal';
import type pg from 'pg';
import { isBinaryAt } from './client-messages';
import type { ErrorFields } from './errors';

export type Value = string | Buffer | null;

const SIGNALS = {
  'parse-complete': '1',
  'bind-complete': '2',
  'close-complete': '3',
  'no-data': 'n',
  'portal-suspended': 's',
  'empty-query': 'I',
  'copy-done': 'c',
} as const;

const SHORT_CHARACTERS = 32;
const SLAB_BYTES = 16 * 1024;
/** The sender is held back while this much waits for the client. */
const FULL_BYTES = 256 * 1024;

/** Writes a server's messages. They leave at `flush`, or once enough have gathered. */
export class MessageWriter {
  /** The size of the largest message so far, which may be all that the client has yet to read. */
  largestBytes = 0;
  private slab = Buffer.allocUnsafe(SLAB_BYTES);
  /** What lies before this has gone to the socket. */
  private sent = 0;
  private at = 0;
  private lengthAt = 0;
  private isDue = false;
  private draining: Promise<void> | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly sendTimeoutMs: number,
  ) {}

  get unsentBytes(): number {
    return this.socket.writableLength + this.at - this.sent;
  }

  /** At the end of this turn of the event loop. */
  flush(): void {
    if (this.isDue || this.at === this.sent) return;
    this.isDue = true;
    answerAtTurnEnd(this.flushNow);
  }

  readonly flushNow = (): void => {
    if (this.at > this.sent && this.socket.writable) this.socket.write(this.slab.subarray(this.sent, this.at));
    this.sent = this.at;
    this.isDue = false;
  };

  /** A promise if the client has much to read first. It also resolves when the connection ends. */
  room(): Promise<void> | undefined {
    const { socket } = this;
    if (socket.writableLength < FULL_BYTES || !socket.writableNeedDrain) return undefined;
    return (this.draining ??= new Promise((resolve) => {
      const timer = setTimeout(() => socket.destroy(), this.sendTimeoutMs);
      const goOn = (): void => {
        clearTimeout(timer);
        socket.off('drain', goOn).off('close', goOn);
        this.draining = undefined;
        resolve();
      };
      socket.on('drain', goOn).on('close', goOn);
    }));
  }

  /** A message that has no fields. */
  signal(name: keyof typeof SIGNALS): void {
    this.begin(SIGNALS[name], 0).end();
  }

  /** 0 says that the client is in, and 3 asks for its password. */
  authentication(code: 0 | 3): void {
    this.begin('R', 4).int32(code).end();
  }

  /** Declines a newer minor version of the protocol, and these options of it. */
  negotiateVersion(version: number, options: readonly string[]): void {
    this.begin('v', 8 + sizeOfStrings(options))
      .int32(version)
      .int32(options.length);
    for (const option of options) this.string(option);
    this.end();
  }

  backendKey(pid: number, secret: number): void {
    this.begin('K', 8).int32(pid).int32(secret).end();
  }

  parameterStatus(name: string, value: string): void {
    this.begin('S', sizeOfStrings([name, value]))
      .string(name)
      .string(value)
      .end();
  }

  readyForQuery(status: 'I' | 'T' | 'E'): void {
    this.begin('Z', 1).byte(status.charCodeAt(0)).end();
    this.flush();
  }

  parameterDescription(types: readonly number[]): void {
    this.begin('t', 2 + 4 * types.length).int16(types.length);
    for (const type of types) this.int32(type);
    this.end();
  }

  rowDescription(fields: readonly pg.FieldDef[], formats: readonly boolean[]): void {
    let size = 2;
    for (const { name } of fields) size += mostBytesOf(name) + 19;
    this.begin('T', size).int16(fields.length);
    let index = 0;
    for (const field of fields) {
      this.string(field.name).int32(field.tableID).int16(field.columnID).int32(field.dataTypeID);
      this.int16(field.dataTypeSize)
        .int32(field.dataTypeModifier)
        .int16(Number(isBinaryAt(formats, index++)));
    }
    this.end();
  }

  dataRow(values: readonly Value[]): void {
    let size = 2;
    for (const value of values) size += 4 + (value === null ? 0 : mostBytesOf(value));
    this.begin('D', size).int16(values.length);
    for (const value of values) {
      const start = this.at + 4;
      const length =
        value === null ? -1 : typeof value === 'string' ? this.put(value, start) : value.copy(this.slab, start);
      this.int32(length).at += Math.max(0, length);
    }
    this.end();
  }

  commandComplete(tag: string): void {
    this.begin('C', mostBytesOf(tag) + 1)
      .string(tag)
      .end();
  }

  error(fields: ErrorFields): void {
    this.report('E', fields);
  }

  notice(fields: ErrorFields): void {
    this.report('N', fields);
  }

  notification({ processId, channel, payload = '' }: pg.Notification): void {
    this.begin('A', 4 + sizeOfStrings([channel, payload]))
      .int32(processId)
      .string(channel)
      .string(payload)
      .end();
  }

  copyResponse(isFrom: boolean, isBinary: boolean, columns: number): void {
    this.begin(isFrom ? 'G' : 'H', 3 + 2 * columns)
      .byte(Number(isBinary))
      .int16(columns);
    for (let left = columns; left > 0; left--) this.int16(Number(isBinary));
    this.end();
  }

  copyData(data: Buffer): void {
    this.begin('d', data.length);
    this.at += data.copy(this.slab, this.at);
    this.end();
  }

  private report(type: string, fields: ErrorFields): void {
    // A text of ours may quote anything, and a zero byte would end it early.
    const texts = fields.map(([letter, value]) => letter + value.replaceAll('\0', ''));
    this.begin(type, sizeOfStrings(texts) + 1);
    for (const text of texts) this.string(text);
    this.byte(0).end();
  }

  /** Makes room for a body of at most `size` bytes. */
  private begin(type: string, size: number): this {
    if (this.at + 5 + size > this.slab.length) {
      this.flushNow();
      this.slab = Buffer.allocUnsafe(Math.max(SLAB_BYTES, 5 + size));
      this.at = this.sent = 0;
    }
    this.byte(type.charCodeAt(0));
    this.lengthAt = this.at;
    this.at += 4;
    return this;
  }

  private end(): void {
    this.slab.writeInt32BE(this.at - this.lengthAt, this.lengthAt);
    if (this.slab.length === SLAB_BYTES) return;
    this.largestBytes = Math.max(this.largestBytes, this.at);
    this.flushNow();
    this.slab = Buffer.allocUnsafe(SLAB_BYTES);
    this.at = this.sent = 0;
  }

  private byte(value: number): this {
    this.slab[this.at++] = value;
    return this;
  }

  /** Signed or not. */
  private int16(value: number): this {
    this.at = this.slab.writeUInt16BE(value & 0xffff, this.at);
    return this;
  }

  private int32(value: number): this {
    this.at = this.slab.writeInt32BE(value | 0, this.at);
    return this;
  }

  /** Gives its size. For a short text in ASCII, a loop is quicker than a call into Node. */
  private put(value: string, start: number): number {
    const { slab } = this;
    if (value.length > SHORT_CHARACTERS) return slab.write(value, start);
    for (let index = 0; index < value.length; index++) {
      const code = value.charCodeAt(index);
      if (code > 127) return slab.write(value, start);
      slab[start + index] = code;
    }
    return value.length;
  }

  private string(value: string): this {
    this.at += this.put(value, this.at);
    return this.byte(0);
  }
}

/** A short text is not measured: a UTF-16 unit takes three bytes at most. */
function mostBytesOf(value: string | Buffer): number {
  return typeof value === 'string' && value.length < 256 ? 3 * value.length : Buffer.byteLength(value);
}

function sizeOfStrings(texts: readonly string[]): number {
  return texts.reduce((sum, text) => sum + mostBytesOf(text) + 1, 0);
}
