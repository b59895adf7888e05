/** The kinds of shard key. `integer` covers smallint, integer and bigint, and `text` covers varchar. */
export type KeyType = 'integer' | 'text' | 'uuid';

/**
 * A key as `canonicalKey` gives it. An integer is a number while it is safe and a bigint beyond. A uuid is lower case,
 * with hyphens.
 */
export type ShardKey = number | bigint | string;

const KEY_TYPES: ReadonlyMap<number, KeyType> = new Map([
  [20, 'integer'], // int8
  [21, 'integer'], // int2
  [23, 'integer'], // int4
  [25, 'text'],
  [1043, 'text'], // varchar
  [2950, 'uuid'],
]);

// Hexadecimal and underscores are left out: servers before 16 reject them and later ones do not.
const INTEGER = /^[ \t\n\r\v\f]*([+-]?)(\d+)[ \t\n\r\v\f]*$/;
const INT8_DIGITS = 19;
const UUID = /^(?:[0-9a-f]{4}-?){7}[0-9a-f]{4}$/i;
const SURROGATE = /[\ud800-\udfff]/;

/** The key type of a built-in column type. Resolve a domain to its base type first. */
export function keyTypeOf(typeOid: number): KeyType | undefined {
  return KEY_TYPES.get(typeOid);
}

/**
 * The key that the server would read if pg sent `value`, in the one form that `ShardMap` takes: `'007'` gives 7.
 * Undefined if the value is no key of this type, or if that is not certain.
 */
export function canonicalKey(type: KeyType, value: unknown): ShardKey | undefined {
  if (type === 'integer' && Number.isSafeInteger(value)) return (value as number) + 0; // -0 + 0 is 0
  const text = textSentFor(value);
  if (text === undefined) return undefined;
  switch (type) {
    case 'integer':
      return readInteger(text);
    case 'text':
      return readText(text);
    case 'uuid':
      return readUuid(text);
  }
}

/** Orders two canonical keys of one type. Text is ordered by its UTF-8 bytes, as the "C" collation orders it. */
export function compareKeys(type: KeyType, left: ShardKey, right: ShardKey): number {
  if (type === 'text') return Buffer.compare(Buffer.from(String(left)), Buffer.from(String(right)));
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
