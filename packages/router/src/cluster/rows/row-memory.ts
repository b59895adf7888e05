import type { IdColumn } from '@pgyard/planner';
import type { ShardKey, ShardName } from '@pgyard/shard-map';

/** A bucket keeps its entries from the latest to the oldest. */
const BUCKET_SIZE = 4;
const BUCKET_BITS = 18;
const SHARD_BITS = 12;
const SHARD_MASK = 2 ** SHARD_BITS - 1;

/**
 * The shard on which each value of a unique column was last seen, for about a million values in 4 MB. It keeps hashes,
 * so it holds no token or address and makes no garbage. Two values can be mistaken for each other, which costs a guess.
 */
export class RowMemory {
  /** Each is a value's fingerprint above the number of its shard, or 0. */
  private entries: Int32Array | undefined;
  private readonly shards: (ShardName | undefined)[] = [undefined];
  private readonly numbers = new Map<ShardName, number>();
  /** Of the value that was last located. */
  private bucket = 0;
  private fingerprint = 0;

  constructor(private readonly bucketBits = BUCKET_BITS) {}

  shardOf(column: IdColumn, value: ShardKey): ShardName | undefined {
    const { entries } = this;
    const at = entries ? this.locate(entries, column, value) : -1;
    return at < 0 ? undefined : this.shards[(entries?.[at] ?? 0) & SHARD_MASK];
  }

  remember(column: IdColumn, value: ShardKey, shard: ShardName): void {
    const number = this.numbers.get(shard) ?? this.enrol(shard);
    if (number === undefined) return;
    const entries = (this.entries ??= new Int32Array(BUCKET_SIZE << this.bucketBits));
    const found = this.locate(entries, column, value);
    for (let at = found < 0 ? this.bucket + BUCKET_SIZE - 1 : found; at > this.bucket; at--)
      entries[at] = entries[at - 1] ?? 0;
    entries[this.bucket] = this.fingerprint | number;
  }

  forget(column: IdColumn, value: ShardKey): void {
    const { entries } = this;
    const at = entries ? this.locate(entries, column, value) : -1;
    if (entries && at >= 0) entries[at] = 0;
  }

  /** The place of the value's entry, or -1. */
  private locate(entries: Int32Array, { name }: IdColumn, value: ShardKey): number {
    const text = String(value);
    const forBucket = hash(text, hash(name, 0x811c9dc5, 0x01000193), 0x01000193);
    this.bucket = (forBucket >>> (32 - this.bucketBits)) * BUCKET_SIZE;
    this.fingerprint = hash(text, forBucket, 0x5bd1e995) & ~SHARD_MASK;
    for (let at = this.bucket; at < this.bucket + BUCKET_SIZE; at++) {
      const entry = entries[at] ?? 0;
      if (entry !== 0 && (entry & ~SHARD_MASK) === this.fingerprint) return at;
    }
    return -1;
  }

  private enrol(shard: ShardName): number | undefined {
    if (this.shards.length > SHARD_MASK) return undefined;
    this.numbers.set(shard, this.shards.length);
    return this.shards.push(shard) - 1;
  }
}

function hash(text: string, seed: number, factor: number): number {
  let state = seed;
  for (let index = 0; index < text.length; index++) state = Math.imul(state ^ text.charCodeAt(index), factor);
  // Without this, values that differ only at their end would differ in few of the upper bits.
  state = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
  return Math.imul(state ^ (state >>> 13), 0xc2b2ae35);
}
