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
