import { once } from 'node:events';
import type { Socket } from 'node:net';
import pg from 'pg';

export const int16 = (value: number) => Buffer.from(new Int16Array([value]).buffer).reverse();
export const int32 = (value: number) => Buffer.from(new Int32Array([value]).buffer).reverse();
export const int64 = (value: bigint) => Buffer.from(new BigInt64Array([value]).buffer).reverse();
const text = (value: string | Buffer) => Buffer.concat([Buffer.from(value), Buffer.alloc(1)]);
const list = <T>(items: readonly T[], each: (item: T) => Buffer) =>
  Buffer.concat([int16(items.length), ...items.map(each)]);
const sized = (value) =>
  value === null ? int32(-1) : Buffer.concat([int32(Buffer.byteLength(value)), Buffer.from(value)]);

export function frame(type: string, ...parts: Buffer[]) {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(type, 'latin1'), int32(body.length + 4), body]);
}

export const startup = (parameters: Record<string, string>, version = 3 << 16) =>
  frame('', int32(version), ...Object.entries(parameters).flat().map(text), Buffer.alloc(1));
export const password = (value: string) => frame('p', text(value));
export const query = (sql: string | Buffer) => frame('Q', text(sql));
export const parse = (sql: string, types: number[] = [], name = '') =>
  frame('P', text(name), text(sql), list(types, int32));
/** Buffers are sent as binary. */
export const bind = (
  values: unknown[] = [],
  { statement = '', portal = '', results = [] as number[], formats = undefined } = {},
) =>
  frame(
    'B',
    ...[text(portal), text(statement)],
    list(formats ?? values.map((value) => Number(Buffer.isBuffer(value))), int16),
    ...[list(values, sized), list(results, int16)],
  );
export const describeStatement = (name = '') => frame('D', text(`S${name}`));
export const describePortal = (name = '') => frame('D', text(`P${name}`));
export const execute = (portal = '', rows = 0) => frame('E', text(portal), int32(rows));
export const closeStatement = (name = '') => frame('C', text(`S${name}`));
export const closePortal = (name = '') => frame('C', text(`P${name}`));
export const copyData = (data: string | Buffer) => frame('d', Buffer.from(data));
export const copyFail = (why: string) => frame('f', text(why));
export const [SYNC, FLUSH, COPY_DONE, TERMINATE] = ['S', 'H', 'c', 'X'].map((type) => frame(type));
/** As libpq sends a statement with parameters, but for the Sync. */
export const run = (sql: string, values: unknown[] = [], { types = [] as number[], results = [] as number[] } = {}) =>
  Buffer.concat([parse(sql, types), bind(values, { results }), describePortal(), execute()]);

/** A connection on which a test writes the protocol's messages itself, and reads the answers as lines of text. */
export class RawConnection {
  /** `end` follows the last. */
  readonly lines: string[] = [];
  /** Those of the rows and copy data, which are not kept while it is set. */
  skippedBytes: number | undefined;
  private unread: Buffer = Buffer.alloc(0);
  private wake: (() => void) | undefined;

  constructor(readonly socket: Socket) {
    socket.on('error', () => undefined).on('close', () => this.add('end'));
    socket.on('data', (chunk: Buffer) => {
      let rest = Buffer.concat([this.unread, chunk]);
      for (let end; rest.length >= 5 && rest.length >= (end = 1 + rest.readUInt32BE(1)); rest = rest.subarray(end)) {
        const type = String.fromCharCode(rest[0]);
        if (this.skippedBytes !== undefined && 'Dd'.includes(type)) this.skippedBytes += end;
        else this.add(`${type} ${shown(type, rest.subarray(5, end))}`.trimEnd());
      }
      this.unread = rest;
    });
  }

  /** pg signs in, and then loses its socket. */
  static async open(config: pg.ClientConfig) {
    const client = new pg.Client(config).on('error', () => undefined);
    await client.connect();
    const { connection, processID, secretKey } = client as never as Record<string, never>;
    const { stream } = connection as { stream: Socket };
    return Object.assign(new RawConnection(stream.removeAllListeners('data')), { processID, secretKey });
  }

  /** The answers up to the last ReadyForQuery that the messages ask for. */
  send(...messages: Buffer[]) {
    const ends = messages.filter((message) => 'QSF'.includes(String.fromCharCode(message[0])));
    return this.sendUntil('Z', messages, ends.length);
  }

  async sendUntil(type: string, messages: Buffer[], times = 1) {
    if (messages.length > 0) this.socket.write(Buffer.concat(messages));
    for (let at = 0, seen = 0; ; at++) {
      while (at === this.lines.length) await new Promise<void>((resolve) => (this.wake = resolve));
      if (this.lines[at] === 'end') return this.lines.splice(0, at + 1, 'end');
      if (this.lines[at][0] === type && ++seen === times) return this.lines.splice(0, at + 1);
    }
  }

  async close() {
    if (!this.socket.closed) await once(this.socket.destroy(), 'close');
  }

  private add(line: string) {
    // Settings are reported in no particular order.
    const at = line[0] === 'S' ? this.lines.findLastIndex((other) => other[0] !== 'S' || other < line) + 1 : Infinity;
    this.lines.splice(at, 0, line);
    this.wake?.();
  }
}

/** Leaves out what differs from one server to the next: OIDs of users' objects, pids and the wording of errors. */
function shown(type: string, body: Buffer): string {
  const oid = (at: number) => Math.min(body.readUInt32BE(at), 16_384);
  const items = (read: (at: number) => [string, number]) => {
    const all = [];
    for (let at = 2, item; at < body.length; all.push(item)) [item, at] = read(at);
    return all.join('|');
  };
  if (type === 'E' || type === 'N') {
    const fields = new Map(
      body
        .toString()
        .split('\0')
        .map((field) => [field[0], field.slice(1)]),
    );
    const own =
      type === 'N' || /^PGYARD/.test(fields.get('M')) || fields.get('C') === 'XX000'
        ? fields.get('M')
        : fields.get('P');
    return [fields.get('S'), fields.get('C'), own ?? []].flat().join(' ');
  }
  if (type === 't') return items((at) => [String(oid(at)), at + 4]);
  if (type === 'T') {
    return items((at) => {
      const end = body.indexOf(0, at) + 1;
      return [
        `${body.toString('utf8', at, end - 1)}:${oid(end + 6)}:${body.readInt32BE(end + 12)}:${body[end + 17]}`,
        end + 18,
      ];
    });
  }
  if (type === 'D') {
    return items((at) => {
      const end = at + 4 + Math.max(0, body.readInt32BE(at));
      return [body.readInt32BE(at) < 0 ? 'NULL' : printable(body.subarray(at + 4, end)), end];
    });
  }
  return printable(body.subarray(type === 'A' ? 4 : 0, 'ACS'.includes(type) ? -1 : undefined));
}

function printable(bytes: Buffer) {
  return bytes.toString('latin1').replace(/[^ -~]/g, (byte) => `\\${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
