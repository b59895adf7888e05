import { sqlStateOf } from '@pgyard/errors';
import { hasRemote, isAtomic, type WritePlan } from '@pgyard/planner';
import { awaitCopies, CopyAwaited } from '../claims/copies';
import { expectsClaims } from '../claims/expect-claims';
import { endTransaction, type EndContext } from '../commit/end-transaction';
import { needsTransaction } from '../executors/write/run-write';
import type { Job } from '../session/job';
import type { Session } from '../session/session';

export const DEADLOCK = '40P01';
const MAX_ATTEMPTS = 4;

/** Whether the statement may write or lock on several shards, or in several steps, which must all commit or none, or its values must be checked before it commits. */
export function needsOwnTransaction(job: Job): boolean {
  const { plan, effects, statement } = job;
  // Such an INSERT comes down to one statement, which gets a transaction if its values cannot be claimed ahead.
  const isOneRow =
    job.claims?.knownRow && plan.kind === 'write' && plan.write.kind === 'values' && !hasRemote(plan.write);
  if (expectsClaims(job) && !isOneRow) return true;
  if (plan.kind === 'write') return needsTransaction(plan) || readsClockTwice(job, plan) || mayTrySeveralShards(plan);
  if (plan.kind === 'ddl') return isAtomic(plan);
  const leavesTraces = effects.writes || statement.references.locksRows || effects.settings.length > 0;
  if (plan.kind === 'explain') return plan.analyze && leavesTraces;
  if (plan.kind === 'scatter') return leavesTraces;
  return plan.kind === 'parts' || plan.kind === 'copy-in';
}

/** Even with drawn ids alone, since one of those may turn out to need its check. */
function mayTrySeveralShards({ write }: WritePlan): boolean {
  return write.kind === 'values' && write.conflictsElsewhere;
}

/** An INSERT whose values are read first would otherwise ask for the time in two transactions. */
function readsClockTwice({ clock }: Job, { write }: WritePlan): boolean {
  return clock !== undefined && clock.moments.size > 0 && write.kind === 'values' && hasRemote(write);
}

/**
 * Gives one statement the transaction that it would have to itself on one server. A row that waits for its claim has its
 * place in a shard's index already, which can close a cycle of waits that one server would not have. Such a statement
 * is run again. So is one that must wait for a move's copy, which in turn waits for transactions on the source.
 */
export async function withinOwnTransaction<T>(
  context: EndContext,
  session: Session,
  job: Job,
  work: () => Promise<T>,
): Promise<T> {
  const { leases, running, options } = session;
  for (let attempt = 1; ; attempt++) {
    const makesClaims = expectsClaims(job) || (job.plan.kind === 'write' && mayTrySeveralShards(job.plan));
    leases.givesWay = makesClaims && job.statement.action.kind === 'query' && attempt < MAX_ATTEMPTS;
    try {
      return await runInTransaction(context, session, job, work);
    } catch (error) {
      if (!leases.givesWay || job.request.state !== 'waiting') throw error;
      const mayPass =
        error instanceof CopyAwaited
          ? await awaitCopies(context.topology, running, error.table, options.nodeWaitMs, false)
          : sqlStateOf(error) === DEADLOCK;
      if (!mayPass) throw error;
    } finally {
      leases.givesWay = false;
    }
  }
}

async function runInTransaction<T>(
  context: EndContext,
  session: Session,
  job: Job,
  work: () => Promise<T>,
): Promise<T> {
  const transaction = session.begin('begin', {}, job.route);
  transaction.work.isInStatement = true;
  const end = (how: 'commit' | 'rollback'): Promise<void> =>
    endTransaction(context, { session, request: job.request }, transaction, how);
  let result: T;
  try {
    result = await work();
    // A cancel may still be on its way, and must not meet the commit.
    if (transaction.state === 'open') session.running.check();
  } catch (error) {
    if (session.transaction === transaction) await end('rollback');
    throw error;
  }
  // A submittable reports its own failure, so the work may have failed without throwing.
  await end(transaction.state === 'open' ? 'commit' : 'rollback');
  return result;
}
