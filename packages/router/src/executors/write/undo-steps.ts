import { hasRemote } from '@pgyard/planner';
import { MapChanged } from '../../cluster/map/map-changed';
import type { WriteRun } from './write-run';

/** A write that takes several steps may meet a newer map at any of them. It is then undone, to be planned again. */
export async function undoneIfTurnedAway<T>(run: WriteRun, steps: () => Promise<T>): Promise<T> {
  const { session } = run;
  const { sends } = session;
  await run.control('savepoint pgyard_steps');
  let result: T;
  try {
    result = await steps();
  } catch (error) {
    if (error instanceof MapChanged && !session.failure) {
      await run.control('rollback to pgyard_steps; release pgyard_steps');
      session.sends = sends;
    }
    throw error;
  }
  await run.control('release pgyard_steps');
  return result;
}

/** Within `undoneIfTurnedAway`: takes back the steps so far, and their locks. */
export async function undoSteps(run: WriteRun): Promise<void> {
  await run.control('rollback to pgyard_steps');
}

/** A write that is sent in steps cannot be planned again after the first, so it joins the source before that. */
export async function joinSourceEarly({ session, job, plan: { shards, write }, topology }: WriteRun): Promise<void> {
  const move = job.basis?.map.document.move;
  const { transaction } = session;
  if (!transaction || move?.phase !== 'copy' || !shards.includes(move.from)) return;
  if (write.kind === 'reference' || (write.kind === 'each' && !write.otherwise)) return;
  if (write.kind === 'values' && !hasRemote(write)) return;
  const source = topology.shard(move.from);
  await transaction.lease(source, job, () => session.requirement(source, job.route, job.request));
}
