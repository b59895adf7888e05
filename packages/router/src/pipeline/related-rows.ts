import { asError } from '@pgyard/errors';
import type { Topology } from '../cluster/map/topology';
import type { Runner } from '../executors/attempt/runner';
import { finishWork } from '../executors/related/finish-work';
import { FollowUp } from '../executors/related/follow-up';
import type { Job } from '../session/job';
import type { Answer, Request } from '../session/request';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import { onEach } from '../cluster/nodes/on-each';
import type { LastSteps } from '../commit/end-transaction';
import { explainViolation, isViolation } from '../executors/related/explain-violation';
import { watchForDeadlock } from '../session/deadlock-watch';
import { followLateParents } from '../executors/related/late-parents';

/** Finishes on other shards what a statement's triggers have begun: foreign keys that cross, and rows that move. */
export class RelatedRows implements LastSteps {
  constructor(
    private readonly topology: Topology,
    private readonly runner: Runner,
  ) {}

  /** Runs a statement in a transaction block. Its own steps come by here too, and wait for its end. */
  around(session: Session, job: Job, run: () => Promise<Answer>): Promise<Answer> {
    const { transaction } = session;
    return !transaction || transaction.work.isInStatement ? run() : this.whole(session, transaction, job, run);
  }

  /** No promise if there is nothing to do, as is usual. */
  beforeCommit(session: Session, request: Request, transaction: Transaction): Promise<void> | undefined {
    const { work, claims } = transaction;
    if (!work.isWatchful && work.deferred.length === 0 && !claims.mayComeLate) return undefined;
    work.isInStatement = true;
    const followUp = new FollowUp(session, this.topology, request, this.runner);
    const finish = async (): Promise<void> => {
      await followLateParents(followUp, transaction, undefined);
      if (claims.mayComeLate) {
        // The statement's own work comes before its deferred triggers, which may log more.
        await finishWork(followUp, transaction, 'none');
        const written = transaction.participants.filter(({ shard }) => transaction.wrote.has(shard));
        const firing = onEach(written, ({ connection }) => connection.run('set constraints all immediate'));
        await watchForDeadlock(this.topology, session.leases, firing);
      }
      await finishWork(followUp, transaction, 'all');
    };
    return finish();
  }

  explain(error: unknown, session: Session, request: Request, transaction: Transaction | undefined): Promise<unknown> {
    if (!isViolation(error)) return Promise.resolve(error);
    return explainViolation(error, this.topology, session.schema.shared, transaction, request);
  }

  private async whole(
    session: Session,
    transaction: Transaction,
    job: Job,
    run: () => Promise<Answer>,
  ): Promise<Answer> {
    const { work, claims } = transaction;
    const { request, statement } = job;
    work.isInStatement = true;
    try {
      const answer = await run();
      const setsMode = work.deferred.length > 0 && 'ConstraintsSetStmt' in (statement.parsed?.tree ?? {});
      if (transaction.state !== 'open' || !(work.isWatchful || setsMode)) return answer;
      const followUp = new FollowUp(session, this.topology, request, this.runner);
      const { targets, functions } = statement.references;
      const written = job.effects.writes && functions.length > 0 ? undefined : targets.map(({ name }) => name);
      const finish = async (): Promise<void> => {
        await followLateParents(followUp, transaction, written);
        await finishWork(followUp, transaction, setsMode ? 'immediate' : 'none');
      };
      await finish().catch(async (failure: unknown) => {
        await transaction.fail();
        const error = await this.explain(failure, session, request, transaction);
        if (request.state === 'submitted' && !request.copy) claims.unreported = asError(error);
        throw error;
      });
      return answer;
    } finally {
      work.isInStatement = false;
    }
  }
}
