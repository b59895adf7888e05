import { YardError } from '@pgyard/errors';
import type { Topology } from '../cluster/map/topology';
import type { Node } from '../cluster/nodes/node';
import { replicaConfig } from '../cluster/nodes/node-config';
import type { Shard } from '../cluster/nodes/shard';
import type { ReplicaConfig } from '../config/options';

/** How long the statements on a replica that is being removed may still run. */
const REMOVE_TIMEOUT_MS = 30_000;

export async function addReplica(
  topology: Topology,
  replica: string | ReplicaConfig,
  shardName?: string,
): Promise<string> {
  const { options } = topology.home;
  const shard = shardName === undefined ? topology.home : topology.shard(shardName);
  const config = replicaConfig(options, replica, 'replica', shard.nodes[0]?.config.connection);
  if (shard.nodes.some(({ name }) => name === config.name)) {
    throw new YardError(
      'PGYARD_NODE_EXISTS',
      `shard "${shard.name}" already has a node "${config.name}".`,
      'give it another name.',
    );
  }
  topology.addReplica(config, shard);
  await shard.nodes.at(-1)?.probe();
  return config.name;
}

export function drainReplica(topology: Topology, name: string, draining: boolean): void {
  for (const { node } of find(topology, name)) node.draining = draining;
}

export async function removeReplica(topology: Topology, name: string): Promise<void> {
  const found = find(topology, name);
  if (found.some(({ shard, node }) => node === shard.primary)) {
    throw new YardError('PGYARD_NODE_IS_PRIMARY', `node "${name}" is a primary.`, 'only replicas can be removed.');
  }
  await Promise.all(found.map(({ shard, node }) => shard.remove(node, REMOVE_TIMEOUT_MS)));
}

function find(topology: Topology, name: string): { shard: Shard; node: Node }[] {
  const all = [...topology.shards.values()].flatMap((shard) => shard.nodes.map((node) => ({ shard, node })));
  const found = all.filter(({ node }) => node.name === name);
  if (found.length > 0) return found;
  throw new YardError(
    'PGYARD_NODE_UNKNOWN',
    `there is no node "${name}".`,
    `use ${all.map(({ node }) => node.name).join(', ')}.`,
  );
}
