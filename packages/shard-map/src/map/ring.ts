import { checkVirtualShards, checkWeights } from './check-map';
import { hashKey } from '../keys/hash';
import type { ShardDefinition, ShardName } from './map-document';

/** All that the ring needs to know of a shard. */
type WeightedShard = Pick<ShardDefinition, 'name' | 'weight'>;

interface Share extends WeightedShard {
  /** How many virtual shards it holds now, and how many it should. */
  held: number;
  quota: number;
}

/**
 * Proposes an owner for each virtual shard, on a consistent-hash ring with bounded loads: a virtual shard goes
 * clockwise to the first shard that is short of its weighted share.
 *
 * @param virtualShards How many there are: a power of two from 1 to 65,536.
 * @param current The owners now. Only what a shard holds beyond its share then moves. Default: none.
 * @returns The name of each virtual shard's owner, by its number.
 */
export function proposeAssignment(
  shards: readonly WeightedShard[],
  virtualShards: number,
  current: readonly ShardName[] = [],
): ShardName[] {
  checkVirtualShards(virtualShards);
  checkWeights(shards);
  const shares = new Map(shards.map(({ name, weight }) => [name, { name, weight, held: 0, quota: 0 }]));
  const owners = Array.from({ length: virtualShards }, (_, virtualShard) => shares.get(current[virtualShard] ?? ''));
  for (const owner of owners) if (owner) owner.held++;
  apportion([...shares.values()], virtualShards);

  const ring = buildRing([...shares.values()]);
  const mayMove = (virtualShard: number): boolean => {
    const owner = owners[virtualShard];
    return owner === undefined || owner.held > owner.quota;
  };
  let walkers = owners.map((_, virtualShard) => ({ virtualShard, start: firstPointFrom(ring, virtualShard) }));
  for (let step = 0; walkers.length > 0; step++) {
    walkers = walkers.filter(({ virtualShard, start }) => {
      if (!mayMove(virtualShard)) return false;
      const { share } = ring[(start + step) % ring.length] as Point;
      if (share.held >= share.quota) return true;
      const previous = owners[virtualShard];
      if (previous) previous.held--;
      owners[virtualShard] = share;
      share.held++;
      return false;
    });
  }
  return owners.map((owner) => (owner as Share).name);
}

// The Sainte-Laguë method. Unlike rounding by largest remainder, it never makes one shard grow because another joined
// or shrink because another left, so nothing moves between the shards that stay.
function apportion(shares: readonly Share[], virtualShards: number): void {
  const claim = (share: Share): number => share.weight / (2 * share.quota + 1);
  const holdsMore = (share: Share): boolean => share.held > share.quota;
  const beats = (a: Share, b: Share): boolean => {
    if (claim(a) !== claim(b)) return claim(a) > claim(b);
    return holdsMore(a) === holdsMore(b) ? a.name < b.name : holdsMore(a);
  };
  for (let given = 0; given < virtualShards; given++) {
    shares.reduce((best, share) => (beats(share, best) ? share : best)).quota++;
  }
}

interface Point {
  readonly position: number;
  readonly share: Share;
}

function buildRing(shares: readonly Share[]): Point[] {
  const points = shares.flatMap((share) =>
    Array.from({ length: share.quota }, (_, index) => ({ position: hashKey('text', `${share.name}#${index}`), share })),
  );
  return points.sort((a, b) => a.position - b.position || (a.share.name < b.share.name ? -1 : 1));
}

function firstPointFrom(ring: readonly Point[], virtualShard: number): number {
  const position = hashKey('integer', virtualShard);
  let first = 0;
  let end = ring.length;
  while (first < end) {
    const middle = (first + end) >> 1;
    if ((ring[middle] as Point).position < position) first = middle + 1;
    else end = middle;
  }
  return first;
}
