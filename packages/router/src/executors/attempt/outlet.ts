import { leavesNothing } from '@pgyard/planner';
import type { Lease } from '../../cluster/nodes/lease';
import type { Overflow } from '../../driver/overflow';
import type { Job } from '../../session/job';
import { markSubmitted } from '../../session/request';
import type { RowOutlet } from '../../session/row-outlet';
import type { Session } from '../../session/session';
import type { Attempt } from './attempt';

/** Whether it only reads, so that nothing is left to check or undo once its rows are out. */
export function onlyReads({ effects }: Job): boolean {
  return !effects.writes && !effects.unread && !effects.relay && leavesNothing(effects);
}

/** Set only for the caller's own job. The steps that are made from it give their rows to the router. */
export function outletOf({ session, job }: Attempt): RowOutlet | undefined {
  const { outlet } = session;
  if (!outlet || outlet.job !== job || !onlyReads(job)) return undefined;
  return job.plan.kind === 'scatter' && job.statement.references.locksRows ? undefined : outlet.rows;
}

/** Whether a read of the gateway's may go to the multiplexer, as all do with the option `multiplex`. */
export function sharesInCrowd({ outlet, transaction }: Session, job: Job): boolean {
  if (!outlet?.isCrowded || outlet.job !== job || transaction) return false;
  return job.plan.kind === 'single' && job.effects.need === 'replica' && onlyReads(job);
}

/** For a statement that is sent to one node as it is. */
export function overflowOf(attempt: Attempt, lease: Lease): Overflow | undefined {
  const outlet = outletOf(attempt);
  const { plan, request } = attempt.job;
  if (!outlet || (plan.kind !== 'single' && plan.kind !== 'anywhere')) return undefined;
  return (fields, rows) => {
    if (lease.connection.translation?.unknown || attempt.doubtsAnswer(lease)) return undefined;
    markSubmitted(request);
    return outlet.take(fields, rows);
  };
}
