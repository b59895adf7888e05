import { compareKeys, type KeyType, type ShardKey } from '../keys/key';
import type { ShardName } from './map-document';

/** One end of a range of keys. */
export interface KeyBound {
  /** A canonical key. */
  readonly key: ShardKey;
  /** Whether `key` itself is in the range. */
  readonly inclusive: boolean;
}

/** One way to give keys to shards. All keys are canonical. */
export interface Distribution {
  /** Undefined if it takes keys of every type. */
  readonly keyType: KeyType | undefined;
  readonly owners: ReadonlySet<ShardName>;
  ownerOf(type: KeyType, key: ShardKey): ShardName | undefined;
  /** At least the owners of the keys between the bounds, in the order of `compareKeys`. */
  ownersBetween(low: KeyBound | undefined, high: KeyBound | undefined): ReadonlySet<ShardName>;
  /** A predicate on `operand`, which is not NULL. */
  ownershipSql(type: KeyType, shard: ShardName, operand: string): string;
}

export function isUnder(type: KeyType, key: ShardKey, high: KeyBound | undefined): boolean {
  return high === undefined || compareKeys(type, key, high.key) < (high.inclusive ? 1 : 0);
}

export function isOver(type: KeyType, key: ShardKey, low: KeyBound | undefined): boolean {
  return low === undefined || compareKeys(type, low.key, key) < (low.inclusive ? 1 : 0);
}
