import type { OrderedLocks } from '@pgyard/planner';
import { unnamed } from '../../driver/query-options';
import type { Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import type { Runner } from '../attempt/runner';
import { controlOf, undoneOn } from '../attempt/undone-on';
import { isRowLocked } from './is-row-locked';

/** The order of locks matters only to a statement that waits. So the shards first try to take them all without waiting. */
export async function runOrderedLocks(
  { noWaitSql, inSteps }: OrderedLocks,
  { session, job }: Attempt,
  runner: Runner,
): Promise<Answer> {
  if (noWaitSql !== undefined) {
    const { sends } = session;
    const request = { ...job.request, text: noWaitSql, options: unnamed(job.request.options), route: job.route };
    const control = controlOf(session, job, runner);
    const outcome = await undoneOn(control, 'pgyard_no_wait', isRowLocked, () => runner.run(session, request));
    if ('result' in outcome) return outcome.result;
    // Nothing of it is left, so the statement may still be planned again on a newer map.
    session.sends = sends;
  }
  return runner.runJob(session, { ...job, plan: inSteps });
}
