import { YardError } from '@pgyard/errors';
import type { Batch, MoveState } from '@pgyard/shard-map';

import type { Cluster } from '../cluster/cluster';
import { letRoutersFollow, raiseMinimumMapVersion } from '../fence/minimum-map-version';
import { findPooled, releaseClaim, takeOver } from '../fence/shard-claim';
import { withWatchdog } from '../fence/watchdog';
import type { Limits } from '../options';
import { split } from '../plan/proposals';
import type { ProgressTracker } from '../run/progress-tracker';
import { backOff } from './back-off';
import { BatchFailure, type BatchRun } from '../run/batch-run';
import { isUsers } from '../cluster/tables';
import { guardChildren } from './guard-children';
import { guardUniqueValues } from './guard-unique-values';
import { indexParentKeys } from './index-parent-keys';
import { compare } from './compare';
import { cutOver } from './cut-over';
import { purge } from './purge';
import { prepareTables, restoreTables } from './prepare-tables';
import { dropReplication, Replication } from './replication';
import { RowWatch } from './row-watch';
import { followJoin } from './follow-join';

/** The state of one command. It outlives lost connections. */
export interface Mover {
  readonly limits: Limits;
  readonly tracker: ProgressTracker;
  /** Undo the batch that is under way if it is not too late, and drop the rest. */
  readonly aborts: boolean;
  /** Why a batch was undone. */
  failure?: YardError;
}

export function firstOf([first, ...queue]: readonly Batch[], done = 0): MoveState | undefined {
  return first && { from: first.from, to: first.to, cargo: first.cargo, phase: 'copy', queue, done };
}

/**
 * Takes the move in the map from whatever state it is in to its end. Every step can be repeated.
 *
 *     copy -> clean -> the next batch, or the end
 *       `---> undo --> the end, or the same batch in halves
 */
export async function runMove(cluster: Cluster, mover: Mover): Promise<void> {
  await withWatchdog(cluster, async () => {
    for (let found = cluster.map.document.move; found; found = cluster.map.document.move) {
      await takeOver(cluster, found);
      const move = cluster.map.document.move ?? found;
      const run = { cluster, move, limits: mover.limits, tracker: mover.tracker };
      const change = (next: MoveState | undefined): Promise<void> => cluster.store(cluster.map.next({ move: next }));
      if (mover.aborts && (move.phase === 'copy' || move.queue.length > 0)) {
        await change({ ...move, phase: move.phase === 'copy' ? 'undo' : move.phase, queue: [] });
      } else if (move.phase === 'copy') {
        await copyAndCutOver(run).catch((error: unknown) =>
          change({ ...move, phase: 'undo', queue: afterFailure(error, move, mover) }),
        );
      } else {
        await cleanUp(run);
        await change(firstOf(move.queue, move.done + 1));
      }
    }
  });
  if (mover.failure) throw mover.failure;
}

async function copyAndCutOver(run: BatchRun): Promise<void> {
  const { move, tracker } = run;
  await tracker.enter('announce', move);
  const pooled = await findPooled(run);
  if (pooled) throw new BatchFailure(...pooled);
  await letRoutersFollow(run);
  for (const shard of [move.to, move.from]) await raiseMinimumMapVersion(run, shard);
  await followJoin(run);

  const replication = await Replication.of(run);
  await prepareTables(run, move.from, replication.tables.filter(isUsers));
  await prepareTables(run, move.to, replication.targetTables.filter(isUsers));
  await indexParentKeys(replication);
  for (const shard of [move.from, move.to]) {
    await guardChildren(run, shard);
    await guardUniqueValues(run, shard);
  }
  const watch = await RowWatch.start(run, replication);
  if (!(await replication.isIntact())) {
    await dropReplication(run);
    await purge(run, move.to);
    for (const shard of [move.to, move.from]) await backOff(run, shard);
    await replication.start();
  }
  await tracker.enter('copy', move);
  await replication.copy();

  await tracker.enter('catch-up', move);
  // Without ANALYZE, the target would plan its first statements as if the tables were empty.
  for (const { sql } of replication.targetTables) await replication.target.query(`ANALYZE ${sql}`);
  await replication.catchUp();
  await tracker.enter('compare', move);
  await watch.checkAll();
  await compare(run, replication);
  await backOff(run, move.to);
  await tracker.enter('cut-over', move);
  await cutOver(run, replication, watch);
  // Before the handover is overwritten, after which a subscription would again keep stale copies in a new row's way.
  await dropReplication(run);
}

/** The batches that are left once this one has been undone. Throws an error that is no reason to undo it. */
function afterFailure(error: unknown, move: MoveState, mover: Mover): Batch[] {
  if (!(error instanceof BatchFailure)) throw error;
  const { from, to, cargo } = move;
  const halves = error.code === 'PGYARD_SLOT_LIMIT' ? split({ from, to, cargo }, 2) : [];
  if (halves.length > 1) return [...halves, ...move.queue];
  mover.failure = new YardError(error.code, error.message, error.hint);
  return [];
}

async function cleanUp(run: BatchRun): Promise<void> {
  const { cluster, move, tracker } = run;
  await tracker.enter(move.phase === 'clean' ? 'clean' : 'undo', move);
  await followJoin(run);
  await dropReplication(run);
  await purge(run, move.to);
  if (move.phase === 'clean' && move.cargo.kind !== 'references') {
    // The cutover has raised it already, unless the source has failed over since.
    await raiseMinimumMapVersion(run, move.from);
    await purge(run, move.from);
  }
  const [next] = move.queue;
  for (const shard of [move.from, move.to]) {
    if (shard === next?.from || shard === next?.to) continue;
    await restoreTables(run, shard);
    await releaseClaim(cluster, shard);
  }
}
