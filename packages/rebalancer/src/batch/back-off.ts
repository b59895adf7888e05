import type { ShardName } from '@pgyard/shard-map';

import { waitWhileBlocked, type BatchRun } from '../run/batch-run';

/** Waits while a replica of the shard is far behind, since the move is most likely why. */
export async function backOff(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster, limits } = run;
  await waitWhileBlocked(run, async () => {
    const replicas = await cluster.replicas(shard);
    if (replicas.length === 0) return undefined;
    const { lsn } = await (await cluster.primary(shard)).row<{ lsn: string }>('SELECT pg_current_wal_lsn() AS lsn');
    for (const replica of replicas) {
      const sql = 'SELECT WHERE pg_wal_lsn_diff($1, pg_last_wal_replay_lsn()) > $2';
      if ((await replica.quickRows(sql, [lsn, limits.maxLagBytes])).length > 0) return `${replica.label} to catch up`;
    }
    return undefined;
  });
}
