import { proposeAssignment } from '@pgyard/shard-map';
import type { Batch, ShardDefinition, ShardMap, ShardName, Slice } from '@pgyard/shard-map';

/** Sizes that differ by less than this share of a shard's due are not worth a move, and may be sampling error. */
const TOLERANCE = 0.05;

/** One batch for each pair of shards between which virtual shards change hands. */
export function towards(map: ShardMap, wanted: readonly ShardName[]): Batch[] {
  const pairs = new Map<string, { from: ShardName; to: ShardName; virtualShards: number[] }>();
  map.document.assignment.forEach((from, virtualShard) => {
    const to = wanted[virtualShard] ?? from;
    if (to === from) return;
    const pair = pairs.get(`${from} ${to}`) ?? { from, to, virtualShards: [] };
    pair.virtualShards.push(virtualShard);
    pairs.set(`${from} ${to}`, pair);
  });
  return [...pairs.values()]
    .sort((a, b) => a.from.localeCompare(b.from) || a.to.localeCompare(b.to))
    .map(({ from, to, virtualShards }) => ({ from, to, cargo: { kind: 'virtual-shards', virtualShards } }));
}

export function byWeight(map: ShardMap): Batch[] {
  return towards(map, proposeAssignment(map.shards, map.virtualShards, map.document.assignment));
}

/**
 * Owners under which these shards hold bytes in proportion to their weights. `bytes` is by virtual shard. Those of
 * other shards stay where they are.
 */
export function bySize(
  shards: readonly ShardDefinition[],
  assignment: readonly ShardName[],
  bytes: readonly number[],
): ShardName[] {
  const owners = [...assignment];
  // Even an empty virtual shard counts for something, so that those too are spread.
  const items = owners.map((owner, index) => ({ owner, index, size: (bytes[index] ?? 0) + 1 }));
  const held = ({ name }: ShardDefinition): number =>
    items.reduce((sum, { owner, size }) => (owner === name ? sum + size : sum), 0);
  const perWeight =
    shards.reduce((sum, shard) => sum + held(shard), 0) / shards.reduce((sum, { weight }) => sum + weight, 0);
  const loads = new Map(shards.map((shard) => [shard.name, { shard, excess: held(shard) - shard.weight * perWeight }]));
  const all = [...loads.values()];
  if (all.every(({ shard, excess }) => Math.abs(excess) <= TOLERANCE * shard.weight * perWeight)) return owners;

  const takers = all.filter(({ shard }) => shard.weight > 0);
  for (const { owner, index, size } of items.sort((a, b) => b.size - a.size)) {
    const giver = loads.get(owner);
    const taker = takers.reduce((least, load) => (load.excess < least.excess ? load : least));
    if (!giver || (giver.shard.weight > 0 && (giver.excess <= 0 || giver.excess - taker.excess <= size))) continue;
    owners[index] = taker.shard.name;
    giver.excess -= size;
    taker.excess += size;
  }
  return owners;
}

/** Everything that a shard owns. In `map` its weight is already 0. */
export function draining(map: ShardMap, from: ShardName): Batch[] {
  const { pinnedKeys, distributions } = map.document;
  const slices: Slice[] = pinnedKeys.flatMap(({ keyType, key, shard }) =>
    shard === from ? [{ kind: 'key', keyType, key }] : [],
  );
  for (const definition of distributions) {
    const distribution = definition.name;
    if (definition.kind === 'range') {
      for (const { shard, ...bounds } of definition.ranges) {
        if (shard === from) slices.push({ kind: 'range', distribution, ...bounds });
      }
      continue;
    }
    for (const { key, shard } of definition.entries)
      if (shard === from) slices.push({ kind: 'entry', distribution, key });
    if (definition.default === from) slices.push({ kind: 'entry', distribution });
  }
  const takers = map.shards.filter(({ weight }) => weight > 0).map(({ name, weight }) => ({ name, weight, taken: 0 }));
  const placed = slices.map((cargo) => {
    const taker = takers.reduce((best, one) =>
      (one.taken + 1) / one.weight < (best.taken + 1) / best.weight ? one : best,
    );
    taker.taken++;
    return { from, to: taker.name, cargo };
  });
  return [...byWeight(map).filter((batch) => batch.from === from), ...placed];
}

/** Cuts a batch of virtual shards into `count` of about equal length. */
export function split(batch: Batch, count: number): Batch[] {
  const { cargo } = batch;
  if (cargo.kind !== 'virtual-shards') return [batch];
  const { length } = cargo.virtualShards;
  const parts = Math.max(1, Math.min(length, Math.ceil(count)));
  const edge = (part: number): number => Math.floor((part * length) / parts);
  return Array.from({ length: parts }, (_, part) => ({
    ...batch,
    cargo: { ...cargo, virtualShards: cargo.virtualShards.slice(edge(part), edge(part + 1)) },
  }));
}
