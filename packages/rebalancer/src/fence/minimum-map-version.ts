import { eventually } from '@pgyard/admin';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { mapVersionLockClass } from '@pgyard/shard-map/internal';

import type { Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';
import { waitWhileBlocked, type BatchRun } from '../run/batch-run';
import { describeLockHolder, mapVersionLocksOn, nodesOf, type MapVersionLock } from './map-version-locks';

/** Routers look at the catalog once a second. */
const NOTICE_MS = 2000;

/** Makes the shard refuse work that was planned on an older map. The column `floor` holds the minimum version. */
export async function writeMinimumMapVersion(server: MoverConnection, { version, document }: ShardMap): Promise<void> {
  const sql = 'UPDATE pgyard.fence SET floor = $1, document = $2 WHERE floor < $1';
  await server.query(sql, [version, JSON.stringify(document)]);
}

/** Gives work on older maps a moment to end on every shard, since a higher minimum version could stop it halfway. */
export async function letRoutersFollow({ cluster }: BatchRun): Promise<void> {
  const reached = await Promise.allSettled(cluster.map.shards.map(({ name }) => cluster.primary(name)));
  const primaries = reached.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  await eventually(async () => (await outdatedLocks(cluster, primaries)).length === 0, NOTICE_MS);
}

/** Resolves once nothing that was planned on an older map than the current one can run on any node of the shard. */
export async function raiseMinimumMapVersion(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster } = run;
  await writeMinimumMapVersion(await cluster.primary(shard), cluster.map);
  await waitWhileBlocked(run, async () => {
    const [old] = await outdatedLocks(cluster, await nodesOf(cluster, shard));
    return old && describeLockHolder(old);
  });
}

async function outdatedLocks({ map }: Cluster, servers: readonly MoverConnection[]): Promise<MapVersionLock[]> {
  return (await mapVersionLocksOn(servers)).filter((lock) => lock.lockClass !== mapVersionLockClass(map.version));
}
