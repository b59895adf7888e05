import { learnsOfClaims } from '../claims/expect-claims';
import { MapChanged } from '../cluster/map/map-changed';
import type { Runner } from '../executors/attempt/runner';
import { isParentMoved } from '../executors/related/violations';
import { explainRejection } from '../executors/write/in-place';
import type { Job } from '../session/job';
import type { Answer } from '../session/request';
import type { Session } from '../session/session';
import type { LastSteps } from '../commit/end-transaction';

/** For how long a statement is run again because its rows' parents keep changing shards. */
const FOLLOW_PARENT_MS = 10_000;

/** Runs a job. If a shard turns it away before it has had any lasting effect, its request is run again: on the newer map, or in a transaction. */
export function withReplanning(
  session: Session,
  job: Job,
  runner: Runner,
  lastSteps: Pick<LastSteps, 'explain'>,
  run: () => Promise<Answer>,
): Promise<Answer> {
  const { transaction, sends } = session;
  return run().catch(async (error: unknown) => {
    if (!transaction && job.request.state === 'waiting' && learnsOfClaims(job, error))
      return runner.run(session, job.request);
    if (!(error instanceof MapChanged)) {
      if (job.route.shard !== undefined) throw error;
      const explained = await lastSteps.explain(explainRejection(error), session, job.request, transaction);
      const isInTime = performance.now() - job.request.arrivedAt < FOLLOW_PARENT_MS;
      if (transaction || job.request.state !== 'waiting' || !isParentMoved(explained) || !isInTime) throw explained;
      return runner.run(session, job.request);
    }
    // Outside a transaction block, what it did has been rolled back. Each turn takes a newer map, so this ends.
    const leftNothing = job.plan.kind !== 'ddl' && (!transaction || session.sends === sends);
    if (leftNothing && job.request.state === 'waiting') {
      session.trace?.replanned(error);
      return runner.run(session, job.request);
    }
    await transaction?.fail();
    throw error;
  });
}
