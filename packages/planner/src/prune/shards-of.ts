import type { KeyBound, KeyType, ShardMap, ShardName } from '@pgyard/shard-map';
import { compareKeys } from '@pgyard/shard-map/internal';
import type { Scan } from '../bind/bound';
import { keyListReader, keyReader, type KeyValue } from '../bind/constant';
import type { KeySet } from './facts';

/** Shards, in no order and each once. The array may be shared. */
export type ShardsReader = (values: readonly unknown[]) => readonly ShardName[];

const NONE: readonly ShardName[] = [];

/** At least the shards that hold the scan's rows with these keys. */
export function shardsOf(map: ShardMap, { placement, keyType }: Scan, keys: KeySet | undefined): ShardsReader {
  const all = map.ownersOf(placement);
  if (!keys || !keyType) return () => all;

  const ownersOf = (key: KeyValue): readonly ShardName[] => {
    if (key === undefined) return all;
    const owner = key === null ? undefined : map.ownerOf(placement, keyType, key);
    return owner === undefined ? NONE : [owner];
  };

  const between = (bounds: readonly KeySet[]): ShardsReader => {
    const lows = boundReaders(bounds, '>', keyType);
    const highs = boundReaders(bounds, '<', keyType);
    return (values) =>
      map.ownersBetween(placement, keyType, tightest(keyType, lows, values, 1), tightest(keyType, highs, values, -1));
  };

  const compile = (set: KeySet): ShardsReader => {
    switch (set.kind) {
      case 'value': {
        const read = keyReader(set.node, keyType);
        return (values) => ownersOf(read?.(values));
      }
      case 'array': {
        const read = keyListReader(set.node, keyType);
        return (values) => read?.(values)?.reduce((shards, key) => unite(shards, ownersOf(key)), NONE) ?? all;
      }
      case 'null':
        return () => [map.home];
      case 'bound':
        return between([set]);
      case 'union':
        return uniteAll(set.parts.map(compile));
      case 'intersection': {
        const bounds = set.parts.filter(({ kind }) => kind === 'bound');
        const readers = set.parts.filter(({ kind }) => kind !== 'bound').map(compile);
        if (bounds.length > 0) readers.push(between(bounds));
        return (values) => readers.reduce((shards, read) => intersect(shards, read(values)), all);
      }
    }
  };
  return compile(keys);
}

/** The shards that hold the scan's rows with any of the keys that are given later, as text. */
export function ownersOfKeys(map: ShardMap, scan: Scan): (keys: readonly string[]) => readonly ShardName[] {
  const read = shardsOf(map, scan, { kind: 'array', node: { ParamRef: { number: 1 } } });
  return (keys) => read([keys]);
}

export function uniteAll(readers: readonly ShardsReader[]): ShardsReader {
  const [first, ...rest] = readers;
  if (first && rest.length === 0) return first;
  return (values) => readers.reduce((shards, read) => unite(shards, read(values)), NONE);
}

export function inMapOrder(map: ShardMap, shards: readonly ShardName[]): ShardName[] {
  const wanted = new Set(shards);
  return map.shards.map(({ name }) => name).filter((name) => wanted.has(name));
}

function unite(left: readonly ShardName[], right: readonly ShardName[]): readonly ShardName[] {
  if (left.length === 0 || left === right) return right;
  return right.every((shard) => left.includes(shard)) ? left : [...new Set([...left, ...right])];
}

function intersect(left: readonly ShardName[], right: readonly ShardName[]): readonly ShardName[] {
  return left === right ? left : right.filter((shard) => left.includes(shard));
}

type BoundReader = (values: readonly unknown[]) => KeyBound | undefined;

function boundReaders(sets: readonly KeySet[], side: '<' | '>', type: KeyType): BoundReader[] {
  return sets.flatMap((set): BoundReader[] => {
    if (set.kind !== 'bound' || !set.operator.startsWith(side)) return [];
    const read = keyReader(set.node, type);
    return [
      (values) => {
        const key = read?.(values);
        return key === null || key === undefined ? undefined : { key, inclusive: set.operator !== side };
      },
    ];
  });
}

function tightest(
  type: KeyType,
  readers: readonly BoundReader[],
  values: readonly unknown[],
  sign: 1 | -1,
): KeyBound | undefined {
  let best: KeyBound | undefined;
  for (const read of readers) {
    const bound = read(values);
    if (bound && (!best || sign * compareKeys(type, bound.key, best.key) > 0)) best = bound;
  }
  return best;
}
