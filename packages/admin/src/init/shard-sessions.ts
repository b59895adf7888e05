import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';

import type { ClaimSites } from '../claims/claim-sites';
import type { Config } from '../config/config';
import type { Findings } from '../findings';
import type { NodeAddress } from '../nodes/node-address';
import { connectToNode } from '../nodes/connect-to-node';

export interface ShardSessions {
  readonly name: ShardName;
  readonly primary: AdminConnection;
  readonly replicas: readonly AdminConnection[];
}

/** The first is the home shard. */
export type ClusterSessions = readonly [ShardSessions, ...ShardSessions[]];

/** Connects to every node of a config for the length of `work`, and reports all that cannot be reached. */
export async function withSessions<T>(
  config: Config,
  timeoutMs: number,
  findings: Findings,
  work: (shards: ClusterSessions) => Promise<T>,
): Promise<T> {
  const opened: AdminConnection[] = [];
  const open = async (name: string, address: NodeAddress): Promise<AdminConnection | undefined> => {
    try {
      const session = await connectToNode(name, address, timeoutMs);
      opened.push(session);
      return session;
    } catch (error) {
      if (!(error instanceof YardError)) throw error;
      findings.refuse(error.code, error.message, error.hint, { cause: error.cause });
      return undefined;
    }
  };
  try {
    const shards = await Promise.all(
      config.shards.map(async (shard) => {
        const [primary, ...replicas] = await Promise.all([
          open(`shards.${shard.name}.primary`, shard.primary),
          ...shard.replicas.map((replica, index) => open(`shards.${shard.name}.replicas[${index}]`, replica)),
        ]);
        return { name: shard.name, primary, replicas };
      }),
    );
    // Past this line no session is missing.
    findings.stopIfRefused();
    return await work(shards as unknown as ClusterSessions);
  } finally {
    await Promise.all(opened.map((session) => session.close()));
  }
}

export function sitesOf(config: Config, shards: ClusterSessions, map: ShardMap, timeoutMs: number): ClaimSites {
  const at = (shard: ShardName): number => shards.findIndex(({ name }) => name === shard);
  return {
    map,
    timeoutMs,
    primary: (shard) => Promise.resolve((shards[at(shard)] ?? shards[0]).primary),
    async using(shard, work) {
      const { primary } = config.shards[at(shard)] ?? config.shards[0];
      const connection = await connectToNode(`shards.${shard}.primary`, primary, timeoutMs);
      return work(connection).finally(() => connection.close());
    },
  };
}
