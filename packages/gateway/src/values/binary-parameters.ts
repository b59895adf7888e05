import { textOf } from '../protocol/body';
import { dateText, timestampText } from './time';
import type { Type } from './types';

type Decoder = (bytes: Buffer) => string | undefined;

const sized =
  (length: number, decode: Decoder): Decoder =>
  (bytes) =>
    bytes.length === length ? decode(bytes) : undefined;

/** By format. They cover what the router must read itself: shard keys, ids, limits and the names of settings. */
const DECODERS: ReadonlyMap<string | undefined, Decoder> = new Map([
  ...['textsend', 'varcharsend', 'bpcharsend', 'enum_send'].map((format) => [format, textOf] as const),
  ['boolsend', sized(1, (bytes) => (bytes[0] ? 't' : 'f'))],
  ['int2send', sized(2, (bytes) => String(bytes.readInt16BE()))],
  ['int4send', sized(4, (bytes) => String(bytes.readInt32BE()))],
  ['int8send', sized(8, (bytes) => String(bytes.readBigInt64BE()))],
  ['uuid_send', sized(16, (bytes) => bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'))],
  ['date_send', sized(4, (bytes) => dateText(bytes.readInt32BE()))],
  ['timestamp_send', sized(8, (bytes) => timestampText(bytes.readBigInt64BE()))],
  ['timestamptz_send', sized(8, (bytes) => timestampText(bytes.readBigInt64BE())?.concat('+00'))],
]);

const ARRAY_HEADER_BYTES = 20;

/** A binary parameter as text, or as a list of texts. Undefined where that is left to the server, as is bad input. */
export function decodeParameter({ format, element }: Type, bytes: Buffer): string | string[] | undefined {
  return element ? decodeArray(element, bytes) : DECODERS.get(format)?.(bytes);
}

/** Only one of a single dimension that counts from 1 and has no NULL. */
function decodeArray(element: Type, bytes: Buffer): string[] | undefined {
  const decode = DECODERS.get(element.format);
  if (!decode || bytes.length < ARRAY_HEADER_BYTES) return undefined;
  const [dimensions, flags, oid, count, first] = [0, 4, 8, 12, 16].map((at) => bytes.readUInt32BE(at));
  if (dimensions !== 1 || (flags ?? 0) > 1 || oid !== element.oid || first !== 1) return undefined;
  const texts: string[] = [];
  let at = ARRAY_HEADER_BYTES;
  while (at + 4 <= bytes.length) {
    const length = bytes.readInt32BE(at);
    const text = length < 0 ? undefined : decode(bytes.subarray(at + 4, (at += 4 + length)));
    if (text === undefined) return undefined;
    texts.push(text);
  }
  return at === bytes.length && texts.length === count ? texts : undefined;
}
