import type { NodeStatus } from '@pgyard/router';
import type { ShardDefinition, ShardMap } from '@pgyard/shard-map';
import { splitNodeUrl } from '@pgyard/shard-map/internal';
import type { ClientConfig } from 'pg';
import { parseIntoClientConfig } from 'pg-connection-string';

import { eventually } from '../eventually';
import { findHome, type ClusterSource } from './find-home';
import { connectionString, type NodeAddress } from '../nodes/node-address';
import { withPool } from './with-pool';

const ANSWER_WAIT_MS = 5000;

/** A pool's counts of connections and its breakers are left out: they say nothing about the cluster. */
export type NodeReport = Pick<
  NodeStatus,
  'shard' | 'address' | 'role' | 'healthy' | 'inRotation' | 'lagMs' | 'lagBytes' | 'error'
>;

export interface ClusterStatus {
  readonly map: ShardMap | undefined;
  readonly nodes: readonly NodeReport[];
}

/** Probes each shard by itself, so that the report does not depend on any primary being up. */
export async function clusterStatus(source: ClusterSource): Promise<ClusterStatus> {
  const { address: home, map } = await findHome(source);
  const config = source.kind === 'config' ? source.config : undefined;
  const probe = (shard: ShardDefinition): Promise<NodeReport[]> => {
    const listed = config?.shards.find(({ name }) => name === shard.name);
    const login = (url: string): NodeAddress =>
      listed?.replicas.find((replica) => replica.url === url) ?? listed?.primary ?? home;
    const replicas = shard.replicas.map((url) => nodeOptions(url, login(url)));
    const options = { ...nodeOptions(shard.primary, login(shard.primary)), routing: true, replicas };
    return withPool(options, async (pool) => {
      // A pool is ready without its slow nodes, which must not be reported as down.
      await eventually(() => !pool.status().nodes.some(isSilent), ANSWER_WAIT_MS);
      return pool.status().nodes.map((node) => {
        const { address, role, healthy, inRotation, lagMs, lagBytes } = node;
        const error = isSilent(node) ? `no answer in ${ANSWER_WAIT_MS / 1000} s` : node.error;
        return { shard: shard.name, address, role, healthy, inRotation, lagMs, lagBytes, error };
      });
    });
  };
  const shards = (map ?? config?.map)?.shards ?? [];
  return { map, nodes: (await Promise.all(shards.map(probe))).flat() };
}

function isSilent({ healthy, error }: NodeStatus): boolean {
  return !healthy && error === undefined;
}

// As a router connects: to the catalog's address, with its own credentials and TLS options.
function nodeOptions(url: string, login: NodeAddress): ClientConfig {
  const node = parseIntoClientConfig(splitNodeUrl(url).server);
  const own = parseIntoClientConfig(connectionString(login));
  return { ...node, ...own, host: node.host, port: node.port ?? 5432, database: node.database };
}
