import { claimTableName, COPY_CONFLICT } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { awaitCopies, CopyAwaited, CopyBehind, copyUnderWay } from '../claims/copies';
import { isLocalDuplicate } from '../claims/duplicate';
import { expectsClaims } from '../claims/expect-claims';
import type { Topology } from '../cluster/map/topology';
import type { Runner } from '../executors/attempt/runner';
import { controlOf, undoneOn } from '../executors/attempt/undone-on';
import type { Job } from '../session/job';
import type { Answer } from '../session/request';
import type { Session } from '../session/session';

const MAX_ATTEMPTS = 20;

/** Whether a write may meet, in a unique index on the target of a move, a copy of a row that is gone. */
export function mayMeetCopies(job: Job): boolean {
  const { plan, basis, request } = job;
  const target = copyUnderWay(basis?.map)?.to;
  if (target === undefined || request.submittable || request.copy || !expectsClaims(job)) return false;
  return plan.kind === 'parts'
    ? plan.parts.some(({ shard }) => shard === target)
    : plan.kind === 'single' && plan.shard === target;
}

/** Such a write is undone, and sent again once the copies are up to date. A duplicate that it meets then is real. */
export async function pastCopies(
  topology: Topology,
  session: Session,
  job: Job,
  runner: Runner,
  send: () => Promise<Answer>,
): Promise<Answer> {
  const { transaction, running, options, leases } = session;
  const control = controlOf(session, job, runner);

  for (let [attempt, isCurrent] = [1, false]; ; attempt++) {
    const mayBeStale = (error: unknown): error is CopyBehind | pg.DatabaseError =>
      error instanceof CopyBehind || isLocalDuplicate(error);
    const outcome = await undoneOn(control, 'pgyard_copies', mayBeStale, send);
    if ('result' in outcome) return outcome.result;
    const { error } = outcome;
    const isBehind = error instanceof CopyBehind;
    const table = isBehind ? error.table : claimTableName(error.schema ?? '', error.table ?? '');

    const isFinal = (isCurrent && !isBehind) || attempt === MAX_ATTEMPTS;
    try {
      if (isFinal && !isBehind && error.column === COPY_CONFLICT && (await hasReleased(topology, session, job)))
        throw new CopyBehind(table);
      if (isFinal) throw error;
      if (isBehind && leases.givesWay) throw new CopyAwaited(table);
      isCurrent = await awaitCopies(topology, running, table, options.nodeWaitMs, !isBehind);
      if (!isCurrent) throw new CopyBehind(table);
    } catch (failure) {
      await transaction?.fail();
      throw failure;
    }
  }
}

/** The target cannot hear that this transaction has given up a value on the source. */
async function hasReleased({ shards }: Topology, { transaction }: Session, { basis }: Job): Promise<boolean> {
  const source = shards.get(copyUnderWay(basis?.map)?.from ?? '');
  const connection = source && transaction?.leaseOn(source)?.connection;
  return (
    connection !== undefined && (await connection.rows('select from pgyard.own_releases(null) limit 1')).length > 0
  );
}
