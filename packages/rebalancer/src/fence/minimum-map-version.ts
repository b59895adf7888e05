import { eventually } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import { installSupport, ShardMap, stampClass, writeOwnership } from '@pgyard/shard-map';
import type { MapDocument, MoveState, ShardName } from '@pgyard/shard-map';

import { waitOut, type BatchRun } from '../run/batch-run';
import { pooledRouters } from '../check/check-servers';
import { MOVER_APPLICATION, type Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';
import { describeStamp, nodesOf, stampsOn, type Stamp } from './map-version-locks';

/** Routers look at the catalog once a second. */
const NOTICE_MS = 2000;

const OTHER_MOVERS_SQL = `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database()
  AND starts_with(application_name, '${MOVER_APPLICATION} ') AND application_name <> '${MOVER_APPLICATION} ' || $1`;

/**
 * Makes a batch's shards this mover's, and settles what an earlier one left in the middle of a cutover: if the source
 * has committed it, the catalog follows, and otherwise the target goes back.
 */
export async function takeOver(cluster: Cluster, { from, to }: MoveState): Promise<void> {
  for (const shard of [from, to]) {
    const server = await cluster.primary(shard);
    await server.query(OTHER_MOVERS_SQL, [cluster.moverId]);
    if ((await server.rows(`SELECT WHERE to_regclass('pgyard.fence') IS NULL`)).length > 0) {
      await server.transaction(() => installSupport(server, cluster.map, shard));
    }
    const { floor, document } = await server.row<{ floor: number; document: MapDocument }>(
      'UPDATE pgyard.fence SET mover = $1 RETURNING floor::float8, document',
      [cluster.moverId],
    );
    if (floor > cluster.map.version) await cluster.store(new ShardMap(floor, document));
  }
  for (const shard of [from, to]) {
    const server = await cluster.primary(shard);
    await server.transaction(() => writeRules(cluster, server, shard, cluster.map));
  }
}

/** Within a transaction: has the shard's guards follow a map, unless another mover has taken over. */
export async function writeRules(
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

export async function writeFloor(server: MoverConnection, { version, document }: ShardMap): Promise<void> {
  const sql = 'UPDATE pgyard.fence SET floor = $1, document = $2 WHERE floor < $1';
  await server.query(sql, [version, JSON.stringify(document)]);
}

export async function release(cluster: Cluster, shard: ShardName): Promise<void> {
  await (
    await cluster.primary(shard)
  ).query('UPDATE pgyard.fence SET mover = NULL WHERE mover = $1', [cluster.moverId]);
}

/** A pooled router that came after the checks. Now that the shards are claimed, no other can. */
export async function findPooled({ cluster, move }: BatchRun): Promise<ReturnType<typeof pooledRouters> | undefined> {
  for (const shard of [move.from, move.to]) {
    const server = await cluster.primary(shard);
    const marks = await server.rows('SELECT FROM pgyard.fence WHERE pooled_at IS NOT NULL');
    if (marks.length > 0) return pooledRouters(server);
  }
  return undefined;
}

/** Gives work under older maps a moment to end on every shard, since a raised floor could stop it halfway. */
export async function letRoutersFollow({ cluster }: BatchRun): Promise<void> {
  const reached = await Promise.allSettled(cluster.map.shards.map(({ name }) => cluster.primary(name)));
  const primaries = reached.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  await eventually(async () => (await oldStamps(cluster, primaries)).length === 0, NOTICE_MS);
}

/** Resolves once nothing that was planned on an older map than the current one can run on any node of the shard. */
export async function raiseFloor(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster } = run;
  await writeFloor(await cluster.primary(shard), cluster.map);
  await waitOut(run, async () => {
    const [old] = await oldStamps(cluster, await nodesOf(cluster, shard));
    return old && describeStamp(old);
  });
}

async function oldStamps({ map }: Cluster, servers: readonly MoverConnection[]): Promise<Stamp[]> {
  return (await stampsOn(servers)).filter((stamp) => stamp.stampClass !== stampClass(map.version));
}
