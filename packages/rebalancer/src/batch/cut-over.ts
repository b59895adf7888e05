import type { MoveState, ShardMap } from '@pgyard/shard-map';

import { writeMinimumMapVersion } from '../fence/minimum-map-version';
import { holdClaim, writeOwnershipUnderClaim } from '../fence/shard-claim';
import { openCommitMarker, writeHandover } from '../fence/handover';
import { pause } from './pause';
import type { MoverConnection } from '../cluster/mover-connection';
import { assign } from '../cluster/key-ranges';
import type { BatchRun } from '../run/batch-run';
import type { Replication } from './replication';
import type { RowWatch } from './row-watch';

/**
 * Gives the batch's rows to the target. The source's commit decides it: from then on the source refuses work planned on
 * older maps and serves the new one, whether or not this process lives to write the catalog.
 */
export async function cutOver(run: BatchRun, replication: Replication, watch: RowWatch): Promise<void> {
  const { cluster, move } = run;
  const next = mapAfter(cluster.map, move);
  const handOver = async (
    target: MoverConnection,
    commitMarker: MoverConnection,
    confirm: () => Promise<void>,
  ): Promise<void> => {
    await pause(run, replication, {
      async prepare(locker) {
        await replication.checkTables(locker);
        // Checked before the pause too, so that little is left to check during it.
        await confirm();
        await writeOwnershipUnderClaim(cluster, locker, move.from, next);
        await writeMinimumMapVersion(locker, next);
        // After the cutover routers write to the target themselves, so nothing more must be replicated.
        await locker.query(`ALTER PUBLICATION ${replication.name} SET (publish = '')`);
        // The marker begins before the transaction that stores its id, so that no crash or failover can reuse that id.
        const id = await openCommitMarker(commitMarker, run.limits.maxPauseMs);
        await target.query('BEGIN');
        await holdClaim(cluster, target);
        await writeHandover(target, { to: move.to, before: cluster.map, after: next, commitMarker: id });
      },
      async during() {
        await confirm();
        // This commit also makes all that the subscription has applied durable, on synchronous standbys too.
        await target.quickRows('COMMIT');
      },
      onGiveUp: async () => void (await Promise.all([target.rollBack(), commitMarker.rollBack()])),
    });
    await commitMarker.quickRows('COMMIT');
  };
  await cluster.using(move.to, (target) =>
    cluster.using(move.to, (commitMarker) => watch.around((confirm) => handOver(target, commitMarker, confirm))),
  );
  await cluster.store(next);
}

function mapAfter(map: ShardMap, move: MoveState): ShardMap {
  const { cargo, to } = move;
  const shards = map.shards.map((shard) => (shard.name === to ? { ...shard, spare: undefined } : shard));
  return map.next({
    ...(cargo.kind === 'references' ? { shards: [...shards, cargo.shard] } : { shards, ...assign(map, cargo, to) }),
    arrivals: { ...map.document.arrivals, [to]: map.version + 1 },
    move: { ...move, phase: 'clean' },
  });
}
