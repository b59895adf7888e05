import type { ShardName } from '@pgyard/shard-map';
import { IS_MAP_VERSION_LOCK_SQL, MOVE_FENCE } from '@pgyard/shard-map/internal';

import type { Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';

/** The lock that a router's connection holds while it may run work planned on one version of the map. */
export interface MapVersionLock {
  readonly server: MoverConnection;
  readonly pid: number;
  readonly router: number;
  readonly lockClass: number;
  /** The age of the holder's transaction or statement. Null while it has none. */
  readonly ageMs: number | null;
}

type LockRow = Pick<MapVersionLock, 'pid' | 'router' | 'ageMs'> & { readonly stampClass: number };

export const HERE_SQL = 'database = (SELECT oid FROM pg_database WHERE datname = current_database())';
export const sinceSql = (time: string): string => `(extract(epoch FROM clock_timestamp() - ${time}) * 1000)::float8`;

const LOCKS_SQL = `SELECT pid, objid::int8::float8 AS router, classid::int8::float8 AS "stampClass",
    (SELECT ${sinceSql('xact_start')} FROM pg_stat_get_activity(l.pid)) AS "ageMs"
  FROM pg_locks l WHERE ${IS_MAP_VERSION_LOCK_SQL} AND ${HERE_SQL} AND pid IS NOT NULL`;

const LISTENERS_SQL = `SELECT objid::int8::float8 AS router, min(${sinceSql('state_change')}) AS "silentMs"
  FROM pg_locks JOIN pg_stat_activity USING (pid)
  WHERE locktype = 'advisory' AND objsubid = 2 AND classid = ${MOVE_FENCE.listenerClass} AND ${HERE_SQL} GROUP BY 1`;

export async function nodesOf(cluster: Cluster, shard: ShardName): Promise<MoverConnection[]> {
  return [await cluster.primary(shard), ...(await cluster.replicas(shard))];
}

export async function mapVersionLocksOn(servers: readonly MoverConnection[]): Promise<MapVersionLock[]> {
  const found = servers.map(async (server) => {
    const rows = await server.quickRows<LockRow>(LOCKS_SQL);
    return rows.map(({ stampClass: lockClass, ...lock }) => ({ ...lock, lockClass, server }));
  });
  return (await Promise.all(found)).flat();
}

/** For each router that is listening, the time since its last sign of life. */
export async function listeners(cluster: Cluster): Promise<Map<number, number>> {
  const home = await cluster.primary(cluster.map.home);
  const rows = await home.quickRows<{ router: number; silentMs: number }>(LISTENERS_SQL);
  return new Map(rows.map(({ router, silentMs }) => [router, silentMs]));
}

export function describeLockHolder({ server, pid, ageMs }: MapVersionLock): string {
  return `${ageMs === null ? 'a router that does not answer' : 'a long transaction'} (pid ${pid} on ${server.label})`;
}
