import type { ShardName } from '@pgyard/shard-map';
import { escapeLiteral } from 'pg';

import type { Cluster } from '../cluster/cluster';
import { conninfo, keywords, passwordOf } from '../cluster/conninfo';
import type { MoverConnection } from '../cluster/mover-connection';
import { runUnlogged } from './run-unlogged';

/** The name of the publication, the slot and the subscription. A cluster has one batch under way at most. */
export function replicationName({ map }: Cluster): string {
  return `pgyard_move_${map.clusterId.replaceAll('-', '')}`;
}

/** How another server connects to a shard's primary. It holds the password. */
export async function sourceConninfo(cluster: Cluster, shard: ShardName): Promise<string> {
  const [server, url] = [await cluster.primary(shard), await cluster.primaryUrl(shard)];
  const password = keywords({ password: passwordOf(server, cluster.access.env) });
  return `${conninfo(server, url, cluster.definition(shard).peers?.[url])} ${password}`;
}

/** Within a transaction. */
export async function createSubscription(
  target: MoverConnection,
  name: string,
  connection: string,
  options: string,
): Promise<void> {
  await runUnlogged(
    target,
    `CREATE SUBSCRIPTION ${name} CONNECTION ${escapeLiteral(connection)} PUBLICATION ${name}
    WITH (create_slot = false, ${options})`,
  );
}
