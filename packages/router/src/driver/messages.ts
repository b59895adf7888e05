import { LRUCache } from 'lru-cache';
import type pg from 'pg';

export type Parameter = string | Buffer | null;

/** A statement that a connection keeps by name. */
export interface Stored {
  readonly name: string;
  /** Its columns, once the server has parsed and described it. */
  fields: pg.FieldDef[] | undefined;
  /** Names to drop first, to make room. */
  readonly evicts: readonly string[];
}

const [BIND, CLOSE, PARSE] = [0x42, 0x43, 0x50];
const DESCRIBE_EXECUTE_SYNC = Buffer.from('D\0\0\0\x06P\0E\0\0\0\x09\0\0\0\0\0S\0\0\0\x04', 'latin1');
const EXECUTE_SYNC = DESCRIBE_EXECUTE_SYNC.subarray(7);
export const SYNC = EXECUTE_SYNC.subarray(-5);
const UNNAMED: Stored = { name: '', fields: undefined, evicts: [] };
const NO_TYPES: readonly number[] = [];

/** All the messages of one statement in the extended protocol, from Parse to Sync. pg writes them one by one. */
export function encodeStatement(
  text: string,
  parameters: readonly Parameter[],
  { name, fields, evicts }: Stored = UNNAMED,
  types: readonly number[] = NO_TYPES,
): Buffer {
  const isParsed = fields !== undefined;
  const parseSize = isParsed ? 0 : 9 + name.length + Buffer.byteLength(text) + 4 * types.length;
  let [closeSize, bindSize] = [0, 13 + name.length + 6 * parameters.length];
  if (!isParsed) for (const old of evicts) closeSize += 7 + old.length;
  for (const value of parameters) if (value !== null) bindSize += Buffer.byteLength(value);
  const rest = isParsed ? EXECUTE_SYNC : DESCRIBE_EXECUTE_SYNC;
  const bytes = Buffer.allocUnsafe(closeSize + parseSize + bindSize + rest.length);

  let at = 0;
  if (!isParsed) {
    for (const old of evicts) at = putString(bytes, putHeader(bytes, at, CLOSE, 7 + old.length), `S${old}`);
    at = putString(bytes, putString(bytes, putHeader(bytes, at, PARSE, parseSize), name), text);
    at = putCount(bytes, at, types.length);
    for (const type of types) at = bytes.writeUInt32BE(type, at);
  }
  at = putString(bytes, putString(bytes, putHeader(bytes, at, BIND, bindSize), ''), name);
  at = putCount(bytes, at, parameters.length);
  for (const value of parameters) at = bytes.writeUInt16BE(value !== null && typeof value !== 'string' ? 1 : 0, at);
  at = putCount(bytes, at, parameters.length);
  for (const value of parameters) {
    const size =
      value === null ? 0 : typeof value === 'string' ? bytes.write(value, at + 4) : value.copy(bytes, at + 4);
    at = bytes.writeInt32BE(value === null ? -1 : size, at) + size;
  }
  bytes.set(rest, bytes.writeUInt16BE(0, at));
  return bytes;
}

const unsynced = new LRUCache<string, Buffer>({ max: 16 });

/** A statement whose rows are not described, and after whose error the server skips all up to the next Sync. */
export function encodeUnsynced(text: string): Buffer {
  const known = unsynced.get(text);
  if (known) return known;
  const head = encodeStatement(text, []).subarray(0, -DESCRIBE_EXECUTE_SYNC.length);
  const bytes = Buffer.concat([head, EXECUTE_SYNC.subarray(0, -SYNC.length)]);
  unsynced.set(text, bytes);
  return bytes;
}

function putHeader(bytes: Buffer, at: number, type: number, size: number): number {
  bytes[at] = type;
  return bytes.writeInt32BE(size - 1, at + 1);
}

/** A count that is too large wraps, as with pg, so that it is the server which refuses and fails the transaction. */
function putCount(bytes: Buffer, at: number, count: number): number {
  return bytes.writeUInt16BE(count & 0xffff, at);
}

function putString(bytes: Buffer, at: number, value: string): number {
  const end = value ? at + bytes.write(value, at) : at;
  bytes[end] = 0;
  return end + 1;
}
