import { YardError } from '@pgyard/errors';
import { ShardMap, type MapDocument, type MoveState, type ShardName } from '@pgyard/shard-map';
import { installSupport, writeOwnership } from '@pgyard/shard-map/internal';

import { pooledRouters } from '../check/check-servers';
import { MOVER_APPLICATION, type Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';
import type { BatchRun } from '../run/batch-run';

const OTHER_MOVERS_SQL = `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database()
  AND starts_with(application_name, '${MOVER_APPLICATION} ') AND application_name <> '${MOVER_APPLICATION} ' || $1`;

/**
 * Claims a batch's shards for this mover, and resolves a cutover that an earlier one left unfinished. If the source has
 * committed it, the catalog follows. Otherwise the target goes back to the old map.
 */
export async function takeOver(cluster: Cluster, { from, to }: MoveState): Promise<void> {
  for (const shard of [from, to]) {
    const server = await cluster.primary(shard);
    await server.query(OTHER_MOVERS_SQL, [cluster.moverId]);
    if ((await server.rows(`SELECT WHERE to_regclass('pgyard.fence') IS NULL`)).length > 0) {
      await server.transaction(() => installSupport(server, cluster.map, shard));
    }
    const { floor: minimumVersion, document } = await server.row<{ floor: number; document: MapDocument }>(
      'UPDATE pgyard.fence SET mover = $1 RETURNING floor::float8, document',
      [cluster.moverId],
    );
    if (minimumVersion > cluster.map.version) await cluster.store(new ShardMap(minimumVersion, document));
  }
  for (const shard of [from, to]) {
    const server = await cluster.primary(shard);
    await server.transaction(() => writeOwnershipUnderClaim(cluster, server, shard, cluster.map));
  }
}

/** Within a transaction: has the shard's guards follow a map, unless another mover has taken over. */
export async function writeOwnershipUnderClaim(
  cluster: Cluster,
  server: MoverConnection,
  shard: ShardName,
  map: ShardMap,
): Promise<void> {
  await holdClaim(cluster, server);
  await writeOwnership(server, map, shard);
}

/** Within a transaction: keeps any other mover from taking the shard over until it ends. Throws if one has. */
export async function holdClaim(cluster: Cluster, server: MoverConnection): Promise<void> {
  const claimed = await server.rows('SELECT FROM pgyard.fence WHERE mover = $1 FOR UPDATE', [cluster.moverId]);
  if (claimed.length === 0) throw new YardError('PGYARD_BUSY', 'another mover has taken over.', 'let it finish.');
}

export async function releaseClaim(cluster: Cluster, shard: ShardName): Promise<void> {
  await (
    await cluster.primary(shard)
  ).query('UPDATE pgyard.fence SET mover = NULL WHERE mover = $1', [cluster.moverId]);
}

/** Finds a router that connected through a pooler after the checks. Once the shards are claimed, no other can. */
export async function findPooled({ cluster, move }: BatchRun): Promise<ReturnType<typeof pooledRouters> | undefined> {
  for (const shard of [move.from, move.to]) {
    const server = await cluster.primary(shard);
    const marks = await server.rows('SELECT FROM pgyard.fence WHERE pooled_at IS NOT NULL');
    if (marks.length > 0) return pooledRouters(server);
  }
  return undefined;
}
