import {
  canonicalKey,
  ShardMap,
  type Batch,
  type KeyType,
  type MapDocument,
  type RangeDefinition,
  type ShardName,
  type Slice,
} from '@pgyard/shard-map';
import { compareKeys } from '@pgyard/shard-map/internal';

type Range = RangeDefinition['ranges'][number];
type Bounds = Pick<Range, 'from' | 'to'>;

/** The parts of the map that change when a slice is given to a shard. */
export function assign(map: ShardMap, slice: Slice, shard: ShardName): Partial<MapDocument> {
  const { assignment, pinnedKeys, distributions } = map.document;
  if (slice.kind === 'virtual-shards') {
    const moved = new Set(slice.virtualShards);
    return { assignment: assignment.map((owner, virtualShard) => (moved.has(virtualShard) ? shard : owner)) };
  }
  if (slice.kind === 'key') {
    const { keyType, key } = slice;
    const others = pinnedKeys.filter((pin) => pin.keyType !== keyType || !isSameKey(keyType, pin.key, key));
    const isNatural = hashedOwner(map.next({ pinnedKeys: others }), keyType, key) === shard;
    return { pinnedKeys: isNatural ? others : [...others, { keyType, key, shard }] };
  }
  return {
    distributions: distributions.map((definition) => {
      if (definition.name !== slice.distribution) return definition;
      if (definition.kind === 'range') {
        return slice.kind === 'range' ? { ...definition, ranges: carve(definition, slice, shard) } : definition;
      }
      if (slice.kind !== 'entry') return definition;
      const { key } = slice;
      if (key === undefined) return { ...definition, default: shard };
      const others = definition.entries.filter((entry) => !isSameKey(definition.keyType, entry.key, key));
      return { ...definition, entries: [...others, { key, shard }] };
    }),
  };
}

export function hashedOwner(map: ShardMap, type: KeyType, key: string): ShardName | undefined {
  return map.ownerOf({ kind: 'sharded', key: '', distribution: 'hash' }, type, canonicalKey(type, key) ?? key);
}

/** The maps before and after a batch's cutover, from either of them. */
export function sidesOf(map: ShardMap, slice: Slice, { from, to }: Batch): [before: ShardMap, after: ShardMap] {
  const side = (shard: ShardName): ShardMap =>
    new ShardMap(map.version, { ...map.document, ...assign(map, slice, shard) });
  return [side(from), side(to)];
}

/** The keys that two ranges share, if they share any. */
export function overlap(type: KeyType, a: Bounds, b: Bounds): Bounds | undefined {
  const from = a.from === undefined || (b.from !== undefined && compare(type, a.from, b.from) < 0) ? b.from : a.from;
  const to = a.to === undefined || (b.to !== undefined && compare(type, b.to, a.to) < 0) ? b.to : a.to;
  return from !== undefined && to !== undefined && compare(type, from, to) >= 0 ? undefined : { from, to };
}

export function describeKeyRange({ cargo }: Batch): string {
  switch (cargo.kind) {
    case 'references':
      return 'the reference tables';
    case 'virtual-shards': {
      const [first, second] = cargo.virtualShards;
      return second === undefined ? `virtual shard ${first}` : `${cargo.virtualShards.length} virtual shards`;
    }
    case 'key':
      return `the key ${JSON.stringify(cargo.key)}`;
    case 'range':
      return `the range ${cargo.from ?? ''}..${cargo.to ?? ''} of "${cargo.distribution}"`;
    case 'entry':
      return `the ${cargo.key === undefined ? 'default' : `entry ${JSON.stringify(cargo.key)}`} of "${cargo.distribution}"`;
  }
}

function carve({ keyType, ranges }: RangeDefinition, cut: Bounds, shard: ShardName): Range[] {
  const pieces = ranges.flatMap((range) => {
    const below = cut.from === undefined ? undefined : overlap(keyType, range, { to: cut.from });
    const within = overlap(keyType, range, cut);
    const above = cut.to === undefined ? undefined : overlap(keyType, range, { from: cut.to });
    return [below && { ...range, ...below }, within && { ...within, shard }, above && { ...range, ...above }];
  });
  const ordered = pieces
    .filter((piece) => piece !== undefined)
    .sort((a, b) => (a.from === undefined ? -1 : b.from === undefined ? 1 : compare(keyType, a.from, b.from)));
  // Neighbours on one shard are joined, so that moving a range back restores the map.
  const joined: Range[] = [];
  for (const piece of ordered) {
    const last = joined.at(-1);
    const touches = last?.to !== undefined && piece.from !== undefined && isSameKey(keyType, last.to, piece.from);
    if (touches && last.shard === piece.shard) joined[joined.length - 1] = { ...last, to: piece.to };
    else joined.push(piece);
  }
  return joined;
}

function compare(type: KeyType, a: string, b: string): number {
  return compareKeys(type, canonicalKey(type, a) ?? a, canonicalKey(type, b) ?? b);
}

function isSameKey(type: KeyType, a: string, b: string): boolean {
  return compare(type, a, b) === 0;
}
