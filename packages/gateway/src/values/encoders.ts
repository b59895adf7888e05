import { daysOf, microsecondsOf } from './time';
import type { Type } from './types';

/** From a value as a server prints it to its binary format. A text stands for its bytes in UTF-8. */
export type Encoder = (text: string) => Buffer | string;

const PLAIN_DATE = /^(\d{4,})-(\d\d-\d\d.*?)( BC)?$/;
/** The calendar repeats itself after 400 years. */
const [CYCLE_YEARS, CYCLE_DAYS] = [400, 146_097];
const DAY_MICROSECONDS = 86_400_000_000n;
const NUMERIC_SIGNS: Readonly<Record<string, number>> = { NaN: 0xc000, Infinity: 0xd000, '-Infinity': 0xf000 };

const asItIs: Encoder = (text) => text;

function bytesOf(length: number, write: (bytes: Buffer) => unknown): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  write(bytes);
  return bytes;
}

const int32 = (value: number): Buffer => bytesOf(4, (bytes) => bytes.writeInt32BE(value | 0));
const int64 = (value: bigint): Buffer => bytesOf(8, (bytes) => bytes.writeBigInt64BE(value));

/** By format. They cover the common types, so that most answers need no second trip to a server. */
const ENCODERS: ReadonlyMap<string | undefined, Encoder> = new Map<string, Encoder>([
  ...['textsend', 'varcharsend', 'bpcharsend', 'namesend', 'enum_send', 'json_send'].map(
    (format) => [format, asItIs] as const,
  ),
  ...['void_send', 'cstring_send', 'unknownsend', 'pg_node_tree_send'].map((format) => [format, asItIs] as const),
  ['jsonb_send', (text) => `\x01${text}`],
  ['boolsend', (text) => (text === 't' ? '\x01' : '\0')],
  ['int2send', (text) => int32(Number(text)).subarray(2)],
  ['int4send', (text) => int32(Number(text))],
  ['oidsend', (text) => int32(Number(text))],
  ['int8send', (text) => int64(BigInt(text))],
  ['float8send', (text) => bytesOf(8, (bytes) => bytes.writeDoubleBE(Number(text)))],
  ['uuid_send', (text) => Buffer.from(text.replaceAll('-', ''), 'hex')],
  ['byteasend', encodeBytea],
  ['numeric_send', encodeNumeric],
  ['date_send', encodeDate],
  ['timestamp_send', encodeTimestamp],
  ['timestamptz_send', encodeTimestamp],
]);

/** Undefined if only a server can encode the type. DateStyle must be ISO. */
export function encoderOf({ format }: Type): Encoder | undefined {
  return ENCODERS.get(format);
}

/** In either form of bytea_output. */
function encodeBytea(text: string): Buffer {
  if (text.startsWith('\\x')) return Buffer.from(text.slice(2), 'hex');
  const unescape = (_all: string, code: string): string =>
    code === '\\' ? code : String.fromCharCode(parseInt(code, 8));
  return Buffer.from(text.replace(/\\(\\|[0-7]{3})/g, unescape), 'latin1');
}

/** Digits to the base of 10,000, with the weight of the first. */
function encodeNumeric(text: string): Buffer {
  const special = NUMERIC_SIGNS[text];
  // A server sends this scale with an infinity.
  if (special) return uint16s([0, 0, special, text === 'NaN' ? 0 : 32]);
  const [whole = '', fraction = ''] = text.replace('-', '').split('.');
  const wholeGroups = Math.ceil(whole.length / 4);
  const padded = whole.padStart(4 * wholeGroups, '0') + fraction.padEnd(4 * Math.ceil(fraction.length / 4), '0');
  const groups = Array.from({ length: padded.length / 4 }, (_none, at) => Number(padded.slice(4 * at, 4 * at + 4)));
  const first = groups.findIndex(Boolean);
  const digits = first < 0 ? [] : groups.slice(first, groups.findLastIndex(Boolean) + 1);
  const weight = first < 0 ? 0 : wholeGroups - 1 - first;
  return uint16s([digits.length, weight, text.startsWith('-') ? 0x4000 : 0, fraction.length, ...digits]);
}

function uint16s(values: readonly number[]): Buffer {
  return bytesOf(2 * values.length, (bytes) => values.forEach((one, at) => bytes.writeUInt16BE(one & 0xffff, 2 * at)));
}

function encodeDate(text: string): Buffer {
  if (text.endsWith('infinity')) return int32(text.startsWith('-') ? -(2 ** 31) : 2 ** 31 - 1);
  const { near, cycles } = inNearCycle(text);
  return int32((daysOf(near) ?? unreadable(text)) + cycles * CYCLE_DAYS);
}

function encodeTimestamp(text: string): Buffer {
  if (text.endsWith('infinity')) return int64(text.startsWith('-') ? -(2n ** 63n) : 2n ** 63n - 1n);
  const { near, cycles } = inNearCycle(text);
  return int64((microsecondsOf(near) ?? unreadable(text)) + BigInt(cycles * CYCLE_DAYS) * DAY_MICROSECONDS);
}

/** The same day in the years 2000 to 2399, since PostgreSQL's years reach further than JavaScript's. */
function inNearCycle(text: string): { near: string; cycles: number } {
  const [, digits, rest, isBc] = PLAIN_DATE.exec(text) ?? unreadable(text);
  const year = isBc ? 1 - Number(digits) : Number(digits);
  const cycles = Math.floor((year - 2000) / CYCLE_YEARS);
  return { near: `${year - cycles * CYCLE_YEARS}-${rest}`, cycles };
}

function unreadable(text: string): never {
  throw new Error(`the date "${text}" is not in the ISO style, so it cannot be sent in the binary format`);
}
