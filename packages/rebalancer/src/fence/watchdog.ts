import type { ShardName } from '@pgyard/shard-map';
import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Cluster } from '../cluster/cluster';
import { listeners, nodesOf, mapVersionLocksOn } from './map-version-locks';

const ROUND_MS = 500;
/** A mover that is frozen or cut off for this long loses its lock. */
const LOCK_IDLE_MS = 30_000;

/**
 * Runs `work` while ending the connections of routers that have gone silent. Any step can be waiting for such a
 * router's locks, so this runs alongside them all.
 */
export async function withWatchdog<T>(cluster: Cluster, work: () => Promise<T>): Promise<T> {
  const stop = new AbortController();
  const rest = (): Promise<void> => sleep(ROUND_MS, undefined, { signal: stop.signal }).catch(() => undefined);
  let own = cluster.alongside();
  const watch = async (): Promise<void> => {
    const heardAt = new Map<number, number>();
    for (await rest(); !stop.signal.aborted; await rest()) {
      own.map = cluster.map;
      try {
        await evictSilent(own, heardAt);
      } catch {
        // The move reports any server that it needs. Routers could not be heard meanwhile, so their timers restart.
        heardAt.clear();
        await own.close();
        own = cluster.alongside();
      }
    }
    await own.close();
  };
  const keepLock = async (): Promise<void> => {
    for (; !stop.signal.aborted; await rest()) await cluster.keepLock(LOCK_IDLE_MS);
    await cluster.keepLock(0);
  };
  // Without its lock the mover must start over, which closing its connections makes it do.
  const running = [watch(), keepLock().catch(() => cluster.close())];
  try {
    return await work();
  } finally {
    stop.abort();
    await Promise.all([own.close(), ...running]);
  }
}

async function evictSilent(cluster: Cluster, heardAt: Map<number, number>): Promise<void> {
  const { move } = cluster.map.document;
  if (!move) return;
  const involved = [...(await nodesOf(cluster, move.from)), ...(await nodesOf(cluster, move.to))];
  const others = cluster.map.shards.filter(({ name }) => name !== move.from && name !== move.to);
  // On other shards only a silent router's transactions matter: live routers on the source may wait for their locks.
  const elsewhere = await Promise.all(others.map(({ name }) => transactionsOn(cluster, name)));
  const locks = [...(await mapVersionLocksOn(involved)), ...elsewhere.flat()];
  const now = performance.now();
  const silences = await listeners(cluster);
  for (const router of heardAt.keys()) if (!locks.some((lock) => lock.router === router)) heardAt.delete(router);
  for (const { router, server, pid } of locks) {
    const last = Math.max(heardAt.get(router) ?? now, now - (silences.get(router) ?? Infinity));
    heardAt.set(router, last);
    if (now - last > MOVE_FENCE.evictAfterMs) await server.quickRows('SELECT pg_terminate_backend($1)', [pid]);
  }
}

async function transactionsOn(cluster: Cluster, shard: ShardName): ReturnType<typeof mapVersionLocksOn> {
  try {
    return (await mapVersionLocksOn([await cluster.primary(shard)])).filter(({ ageMs }) => ageMs !== null);
  } catch {
    // A shard that the move does not involve may be down.
    return [];
  }
}
