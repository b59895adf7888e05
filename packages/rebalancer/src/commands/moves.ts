import type { ShardDefinition, ShardName } from '@pgyard/shard-map';

import { checkBatches } from '../check/check-batches';
import type { Cluster } from '../cluster/cluster';
import { runCommand, type Proposal } from './run-command';
import type { MoveOptions, MoveReport } from '../options';
import type { SizeEstimator } from '../plan/size-estimator';
import { bySize, byWeight, draining, towards } from '../plan/proposals';
import { selected, type Selection } from '../plan/selection';

export interface RebalanceOptions extends MoveOptions {
  readonly by?: 'weight' | 'size' | undefined;
  /** New weights for these shards. */
  readonly weights?: ReadonlyMap<ShardName, number> | undefined;
}

/** Spreads the virtual shards so that each shard has its weight's share of their number, or of their bytes. */
export function rebalance(options: RebalanceOptions): Promise<MoveReport> {
  return moveAsProposed(options, async (cluster, estimator) => {
    const reweighed = withWeights(cluster, options.weights ?? new Map());
    const map = cluster.map.next({ shards: reweighed.shards ?? cluster.map.shards });
    const batches = options.by === 'size' ? await evenBySize(cluster, estimator, map.shards) : byWeight(map);
    return { ...reweighed, batches };
  });
}

export function move(selection: Selection, to: ShardName, options: MoveOptions): Promise<MoveReport> {
  return moveAsProposed(options, async (cluster, estimator) => {
    cluster.definition(to);
    const keys = (await estimator.tablesOn(cluster.map.home)).flatMap(({ key }) => key ?? []);
    const keyTypes = keys.filter(({ placement }) => placement.distribution === 'hash').map(({ type }) => type);
    return { batches: selected(cluster.map, selection, to, keyTypes) };
  });
}

/** Sets a shard's weight to 0 and moves away all that it owns. */
export function drainShard(name: ShardName, options: MoveOptions): Promise<MoveReport> {
  return moveAsProposed(options, (cluster) => {
    const reweighed = withWeights(cluster, new Map([[name, 0]]));
    const map = cluster.map.next({ shards: reweighed.shards ?? cluster.map.shards });
    return Promise.resolve({ ...reweighed, batches: draining(map, name) });
  });
}

/** Undoes the batch that is under way, or finishes it if it has been cut over, and drops those that were to follow. */
export function abort(options: MoveOptions): Promise<MoveReport> {
  return runCommand(options, { propose: undefined });
}

export function moveAsProposed(
  options: MoveOptions,
  propose: (cluster: Cluster, estimator: SizeEstimator) => Promise<Proposal>,
): Promise<MoveReport> {
  return runCommand(options, {
    async propose(cluster, estimator, findings) {
      const proposal = await propose(cluster, estimator);
      await checkBatches(cluster, proposal.batches, findings);
      return proposal;
    },
  });
}

export async function evenBySize(
  { map }: Cluster,
  estimator: SizeEstimator,
  shards: readonly ShardDefinition[],
): Promise<Proposal['batches']> {
  const { assignment } = map.document;
  const bytes: number[] = [];
  for (const { name } of shards) {
    for (const [virtualShard, size] of await estimator.virtualShards(name)) {
      if (assignment[virtualShard] === name) bytes[virtualShard] = size.bytes;
    }
  }
  return towards(map, bySize(shards, assignment, bytes));
}

export function withWeights(cluster: Cluster, weights: ReadonlyMap<ShardName, number>): Omit<Proposal, 'batches'> {
  const changed = [...weights].filter(([name, weight]) => cluster.definition(name).weight !== weight);
  if (changed.length === 0) return {};
  return {
    changes: changed.map(([name, weight]) => `set the weight of shard ${name} to ${weight}`),
    shards: cluster.map.shards.map((shard) => {
      const weight = weights.get(shard.name);
      return weight === undefined ? shard : { ...shard, weight, spare: undefined };
    }),
  };
}
