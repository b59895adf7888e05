import type { NodeHealth } from '@pgyard/replica-health/internal';
import type { ShardName } from '@pgyard/shard-map';
import type { Topology } from '../cluster/map/topology';

export interface NodeStatus extends NodeHealth {
  readonly shard: ShardName;
  /** `host:port`. */
  readonly address: string;
  readonly draining: boolean;
  /** Open for the application's statements. */
  readonly connections: number;
  readonly inFlight: number;
  readonly waiting: number;
}

export interface PoolStatus {
  /** Null without sharding, and until the map has been read. */
  readonly mapVersion: number | null;
  /** Empty for a pool that does not route, since it watches nothing. */
  readonly nodes: readonly NodeStatus[];
}

export function statusOf({ map, shards }: Topology): PoolStatus {
  const nodes = [...shards.values()].flatMap((shard) =>
    shard.monitor.status().flatMap((health, index): NodeStatus[] => {
      const node = shard.nodes[index];
      if (!node) return [];
      const { pool, draining, config } = node;
      const inRotation = health.inRotation && (!draining || node === shard.primary);
      const counts = { connections: pool.size, inFlight: pool.inUse, waiting: pool.waiting };
      return [{ ...health, inRotation, shard: shard.name, address: config.address, draining, ...counts }];
    }),
  );
  return { mapVersion: map?.version ?? null, nodes };
}
