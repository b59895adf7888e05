import { isDate } from 'node:util/types';

import { foldCitext } from './citext-key';
import { isTimeKeyType, textOfDate, timeKeyOf, timeNumberOf } from './time-key';

/** The kinds of shard key. `integer` covers smallint, integer and bigint, and `text` covers varchar. */
export type KeyType = 'integer' | 'text' | 'uuid' | 'citext' | 'date' | 'timestamp' | 'timestamptz';

/**
 * A key as `canonicalKey` gives it. An integer is a number while it is safe and a bigint beyond. A uuid is lower case,
 * with hyphens. A citext is lower case. A date or a timestamp is as the server prints it in the ISO style, in UTC.
 */
export type ShardKey = number | bigint | string;

export const KEY_TYPES: readonly KeyType[] = ['integer', 'text', 'uuid', 'citext', 'date', 'timestamp', 'timestamptz'];

/** What the system catalogs say of a column's type. */
export interface ColumnType {
  /** Under any domains. */
  readonly baseTypeOid: number;
  readonly isCitext?: boolean | undefined;
}

const BUILT_IN_TYPES: ReadonlyMap<number, KeyType> = new Map([
  [20, 'integer'], // int8
  [21, 'integer'], // int2
  [23, 'integer'], // int4
  [25, 'text'],
  [1043, 'text'], // varchar
  [1082, 'date'],
  [1114, 'timestamp'],
  [1184, 'timestamptz'],
  [2950, 'uuid'],
]);

// Hexadecimal and underscores are left out: servers before 16 reject them and later ones do not.
const INTEGER = /^[ \t\n\r\v\f]*([+-]?)(\d+)[ \t\n\r\v\f]*$/;
const INT8_DIGITS = 19;
const UUID = /^(?:[0-9a-f]{4}-?){7}[0-9a-f]{4}$/i;
const SURROGATE = /[\ud800-\udfff]/;

/** The key type of a built-in column type. Resolve a domain to its base type first. */
export function keyTypeOf(typeOid: number): KeyType | undefined {
  return BUILT_IN_TYPES.get(typeOid);
}

/** Undefined if there is no column, or if its type cannot be a key. */
export function keyTypeOfColumn(column: ColumnType | undefined): KeyType | undefined {
  return column?.isCitext ? 'citext' : column && keyTypeOf(column.baseTypeOid);
}

/** Routers that read only catalog format 1 do not know this type. */
export function needsFormat2(type: KeyType): boolean {
  return type !== 'integer' && type !== 'text' && type !== 'uuid';
}

/** The types that tables can have as keys in a catalog of this format. */
export function keyTypesIn(format: number): readonly KeyType[] {
  return KEY_TYPES.filter((type) => format >= 2 || !needsFormat2(type));
}

/** Whether a value that `canonicalKey` cannot read may still be a key, under a session's settings or a locale. */
export function dependsOnServer(type: KeyType): boolean {
  return type === 'citext' || isTimeKeyType(type);
}

/** Any string is a value of such a type, and statements order its values by a collation. */
export function isTextual(type: KeyType | undefined): boolean {
  return type === 'text' || type === 'citext';
}

/** A cast to text gives such a key as it is written, and equal keys have equal text. */
export function isPlainKeyType(type: KeyType | undefined): type is KeyType {
  return type === 'integer' || type === 'text' || type === 'uuid';
}

/**
 * The key that the server would read if pg sent `value`, in the one form that `ShardMap` takes: `'007'` gives 7.
 * Undefined if the value is no key of this type, or if that is not certain.
 */
export function canonicalKey(type: KeyType, value: unknown): ShardKey | undefined {
  if (type === 'integer' && Number.isSafeInteger(value)) return (value as number) + 0; // -0 + 0 is 0
  const text = isTimeKeyType(type) && isDate(value) ? textOfDate(value) : textSentFor(value);
  if (text === undefined) return undefined;
  switch (type) {
    case 'integer':
      return readInteger(text);
    case 'text':
      return readText(text);
    case 'uuid':
      return readUuid(text);
    case 'citext': {
      const sent = readText(text);
      return sent === undefined ? undefined : foldCitext(sent);
    }
    case 'date':
    case 'timestamp':
    case 'timestamptz': {
      const number = timeNumberOf(type, text);
      return number === undefined ? undefined : timeKeyOf(type, number);
    }
  }
}

/** The canonical key for what `keyTextSql` gave. A server has folded a citext, which `canonicalKey` cannot always do. */
export function storedKeyOf(type: KeyType, text: string): ShardKey | undefined {
  return type === 'citext' ? text : canonicalKey(type, text);
}

/** Orders two canonical keys of one type. Text is ordered by its UTF-8 bytes, as the "C" collation orders it. */
export function compareKeys(type: KeyType, left: ShardKey, right: ShardKey): number {
  if (isTextual(type)) return Buffer.compare(Buffer.from(String(left)), Buffer.from(String(right)));
  if (isTimeKeyType(type))
    return compareKeys('integer', timeNumberOf(type, String(left)) ?? 0, timeNumberOf(type, String(right)) ?? 0);
  return left < right ? -1 : left > right ? 1 : 0;
}

function textSentFor(value: unknown): string | undefined {
  switch (typeof value) {
    case 'string':
      return value;
    case 'number':
    case 'bigint':
    case 'boolean':
      return String(value);
    default:
      return undefined;
  }
}

function readInteger(text: string): number | bigint | undefined {
  const [, sign, padded] = INTEGER.exec(text) ?? [];
  if (padded === undefined) return undefined;
  const digits = padded.replace(/^0+(?=\d)/, '');
  if (digits.length > INT8_DIGITS) return undefined;
  const signed = sign === '-' ? `-${digits}` : digits;
  const small = Number(signed);
  if (Number.isSafeInteger(small)) return small + 0;
  const large = BigInt(signed);
  return BigInt.asIntN(64, large) === large ? large : undefined;
}

function readText(text: string): string | undefined {
  if (text.includes('\0')) return undefined;
  // Encoding turns a lone surrogate into U+FFFD, and that is what the server stores.
  return SURROGATE.test(text) ? Buffer.from(text).toString() : text;
}

function readUuid(text: string): string | undefined {
  const bare = text.startsWith('{') && text.endsWith('}') ? text.slice(1, -1) : text;
  if (!UUID.test(bare)) return undefined;
  const hex = bare.replaceAll('-', '').toLowerCase();
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${hex.slice(20)}`;
}
