import type { MoveState, ShardMap } from '@pgyard/shard-map';

import { writeFloor, writeRules } from '../fence/floor';
import { pause } from '../fence/pause';
import { assign } from '../slices';
import type { BatchRun } from './batch-run';
import type { Replication } from './replication';

/**
 * Gives the batch's rows to the target. The source's commit decides it: from then on the source turns old maps away
 * and hands out the new one, whether or not this process lives to write the catalog.
 */
export async function cutOver(run: BatchRun, replication: Replication): Promise<void> {
  const { cluster, move } = run;
  const next = mapAfter(cluster.map, move);
  await cluster.using(move.to, (target) =>
    pause(run, replication, {
      async prepare(gate) {
        await replication.checkTables(gate);
        await writeRules(cluster, gate, move.from, next);
        await writeFloor(gate, next);
        // What routers write from then on, they write to the target themselves.
        await gate.query(`ALTER PUBLICATION ${replication.name} SET (publish = '')`);
        await target.query('BEGIN');
        await writeRules(cluster, target, move.to, next);
      },
      // This commit also makes all that the subscription has applied durable, on synchronous standbys too.
      during: async () => void (await target.promptly('COMMIT')),
      retreat: () => target.rollBack(),
    }),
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
