import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

import { Cluster } from '../cluster/cluster';
import { evenBySize, moveAsProposed, withWeights } from './moves';
import type { MoveOptions, MoveReport } from '../options';
import { SizeEstimator } from '../plan/size-estimator';

export interface WatchOptions extends MoveOptions {
  /** In bytes, for the shards that have none of their own in the map. */
  readonly capacity?: number | undefined;
  /** The share of its capacity at which a shard counts as full. */
  readonly threshold: number;
}

export interface ShardUse {
  readonly shard: ShardName;
  readonly bytes: number;
  readonly capacity: number;
}

export interface WatchRound {
  readonly use: readonly ShardUse[];
  readonly warnings: readonly string[];
  /** Set if a shard was relieved, or an interrupted move finished. */
  readonly report?: MoveReport;
}

/** Measures each shard. If one is too full, a spare shard takes half of its hashed rows. */
export async function relieveFullShard(options: WatchOptions): Promise<WatchRound> {
  // Measures without the map lock, so that a watcher does not block other moves.
  const first = await Cluster.with(options, [], async (cluster) => ({
    ...(await survey(cluster, new SizeEstimator(cluster), options)),
    isMoving: cluster.map.document.move !== undefined,
  }));
  const { use, warnings } = first;
  if (!first.relief && !first.isMoving) return { use, warnings };
  const report = await moveAsProposed(options, async (cluster, estimator) => {
    const { relief } = await survey(cluster, estimator, options);
    if (!relief) return { batches: [] };
    const reweighed = withWeights(cluster, new Map([[relief.spare, cluster.definition(relief.full).weight]]));
    const pair = (reweighed.shards ?? []).filter(({ name }) => name === relief.full || name === relief.spare);
    return { ...reweighed, batches: await evenBySize(cluster, estimator, pair) };
  });
  return { use, warnings, report };
}

async function survey(
  { map }: Cluster,
  estimator: SizeEstimator,
  options: WatchOptions,
): Promise<WatchRound & { relief?: { full: ShardName; spare: ShardName } | undefined }> {
  const use: ShardUse[] = [];
  for (const { name, capacity = options.capacity } of map.shards.filter(({ spare }) => !spare)) {
    if (capacity === undefined) {
      throw new YardError(
        'PGYARD_CAPACITY_UNKNOWN',
        `shard "${name}" has no capacity.`,
        'give one, as in --capacity 500GB.',
      );
    }
    use.push({ shard: name, bytes: await estimator.usedBytes(name), capacity });
  }
  const share = ({ bytes, capacity }: ShardUse): number => bytes / capacity;
  const spare = map.shards.find((shard) => shard.spare)?.name;
  const warnings: string[] = [];
  for (const one of use.filter((each) => share(each) > options.threshold).sort((a, b) => share(b) - share(a))) {
    const sizes = [...(await estimator.virtualShards(one.shard)).values()].map(({ bytes }) => bytes);
    const movable =
      sizes.reduce((sum, bytes) => sum + bytes, 0) - sizes.reduce((most, bytes) => Math.max(most, bytes), 0);
    // Otherwise one spare after another would be spent on a shard that stays full.
    const canHelp = (one.bytes - movable) / one.capacity < options.threshold;
    const hasWeight = map.shards.some(({ name, weight }) => name === one.shard && weight > 0);
    if (spare !== undefined && canHelp && hasWeight) return { use, warnings, relief: { full: one.shard, spare } };
    const why =
      canHelp && hasWeight
        ? 'there is no spare shard. Add one with "pgyard shard add NAME URL --spare"'
        : 'moving virtual shards away would not be enough';
    warnings.push(`shard ${one.shard} is ${Math.round(100 * share(one))}% full, and ${why}.`);
  }
  return { use, warnings };
}
