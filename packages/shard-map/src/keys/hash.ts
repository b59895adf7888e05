import type { KeyType, ShardKey } from './key';
import { timeNumberOf } from './time-key';

// The low 32 bits of PostgreSQL's extended hash functions with seed 0, on a little-endian server. They are Bob Jenkins's
// lookup3 with another start value, and hash partitioning keeps them the same from release to release.
const START = 0x9e3779b9 + 3923095;
const BLOCK = 12;
const TWO_32 = 2 ** 32;

// Short keys are encoded here, so that hashing them allocates nothing.
const scratch = Buffer.alloc(1024);

/** The virtual shard of a canonical key. `virtualShards` is a power of two. */
export function virtualShardOf(type: KeyType, key: ShardKey, virtualShards: number): number {
  return hashKey(type, key) & (virtualShards - 1);
}

export function hashKey(type: KeyType, key: ShardKey): number {
  switch (type) {
    case 'integer':
      return hashInteger(key);
    case 'text':
    case 'citext':
      return hashText(String(key));
    case 'uuid':
      return hashBytes(scratch, scratch.write(String(key).replaceAll('-', ''), 'hex'));
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return hashInteger(timeNumberOf(type, String(key)) ?? 0);
  }
}

function hashInteger(key: ShardKey): number {
  let low: number;
  let high: number;
  if (typeof key === 'number') {
    low = key | 0;
    high = Math.floor(key / TWO_32) | 0;
  } else {
    const wide = BigInt(key);
    low = Number(BigInt.asIntN(32, wide));
    high = Number(BigInt.asIntN(32, wide >> 32n));
  }
  // Folded so that a value hashes alike as int2, int4 and int8.
  const folded = low ^ (high < 0 ? ~high : high);
  const start = (START + 4) | 0;
  return finish((start + folded) | 0, start, start);
}

function hashText(text: string): number {
  if (text.length * 3 <= scratch.length) return hashBytes(scratch, scratch.write(text));
  const bytes = Buffer.from(text);
  return hashBytes(bytes, bytes.length);
}

function hashBytes(bytes: Buffer, length: number): number {
  let a = (START + length) | 0;
  let b = a;
  let c = a;
  let at = 0;
  for (; at + BLOCK <= length; at += BLOCK) {
    a = (a + bytes.readInt32LE(at)) | 0;
    b = (b + bytes.readInt32LE(at + 4)) | 0;
    c = (c + bytes.readInt32LE(at + 8)) | 0;
    a = (a - c) ^ rotate(c, 4);
    c = (c + b) | 0;
    b = (b - a) ^ rotate(a, 6);
    a = (a + c) | 0;
    c = (c - b) ^ rotate(b, 8);
    b = (b + a) | 0;
    a = (a - c) ^ rotate(c, 16);
    c = (c + b) | 0;
    b = (b - a) ^ rotate(a, 19);
    a = (a + c) | 0;
    c = (c - b) ^ rotate(b, 4);
    b = (b + a) | 0;
  }
  // The last bytes skip the lowest byte of c, unlike in lookup3.
  return finish(
    (a + partialWord(bytes, at, length)) | 0,
    (b + partialWord(bytes, at + 4, length)) | 0,
    (c + (partialWord(bytes, at + 8, length) << 8)) | 0,
  );
}

function partialWord(bytes: Buffer, from: number, length: number): number {
  let word = 0;
  for (let at = Math.min(from + 4, length) - 1; at >= from; at--) word = (word << 8) | (bytes[at] ?? 0);
  return word;
}

function finish(a: number, b: number, c: number): number {
  c = ((c ^ b) - rotate(b, 14)) | 0;
  a = ((a ^ c) - rotate(c, 11)) | 0;
  b = ((b ^ a) - rotate(a, 25)) | 0;
  c = ((c ^ b) - rotate(b, 16)) | 0;
  a = ((a ^ c) - rotate(c, 4)) | 0;
  b = ((b ^ a) - rotate(a, 14)) | 0;
  return ((c ^ b) - rotate(b, 24)) | 0;
}

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
