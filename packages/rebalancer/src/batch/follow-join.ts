import { reconcileCrossingKeys } from '@pgyard/admin';

import type { BatchRun } from '../run/batch-run';

/**
 * Once a second shard has joined, a server's own cascade into a reference table would change one copy only. So routers
 * take the crossing keys over while it is being copied, and give them back if that is undone.
 */
export async function followJoin({ cluster, move: { cargo, phase } }: BatchRun): Promise<void> {
  const { map, timeoutMs } = cluster;
  if (cargo.kind !== 'references' || map.shards.length > 1) return;
  await reconcileCrossingKeys({
    map: phase === 'copy' ? map.next({ shards: [...map.shards, cargo.shard] }) : map,
    timeoutMs,
    primary: (shard) => cluster.primary(shard),
    using: (shard, work) => cluster.using(shard, work),
  });
}
