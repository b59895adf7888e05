import { isAtomic } from '@pgyard/planner';
import type { Session } from '../session/session';
import { beginTransaction } from './control-transaction';
import { endTransaction } from './end-transaction';
import type { Job } from './job';

/** False if the statement may write or lock on several shards, which must then all commit or none. */
export function runsOnItsOwn({ plan, effects, statement }: Job): boolean {
  if (plan.kind === 'ddl') return !isAtomic(plan);
  if (plan.kind === 'parts' || plan.kind === 'copy-in') return false;
  return plan.kind !== 'scatter' || !(effects.writes || statement.references.locksRows);
}

/** Gives one statement the transaction that it would have to itself on one server. */
export async function withinOwnTransaction<T>(session: Session, job: Job, work: () => Promise<T>): Promise<T> {
  const transaction = beginTransaction(session, 'begin', {}, job.route);
  let result: T;
  try {
    result = await work();
    // A cancel may still be on its way, and must not meet the commit.
    if (transaction.state === 'open') session.running.check();
  } catch (error) {
    if (session.transaction === transaction) await endTransaction(session, transaction, 'rollback', job.request);
    throw error;
  }
  // A submittable reports its own failure, so the work may have failed without throwing.
  await endTransaction(session, transaction, transaction.state === 'open' ? 'commit' : 'rollback', job.request);
  return result;
}
