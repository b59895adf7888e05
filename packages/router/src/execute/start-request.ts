import { asError } from '@pgyard/errors';
import type { Match, Statement } from '@pgyard/planner';
import type pg from 'pg';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { Job } from './job';
import { peekJob, peekMatchedJob } from './make-job';
import { attempt } from './run-alone';
import { DirectRun, isDirect, type Recipient } from './run-directly';
import { runInTransaction } from './run-in-transaction';
import { dispatch, isMisread, routeOf, runOnShards, runRequest } from './run-request';
import type { StatementAccess } from './statement-access';

/**
 * Runs one of the application's own calls. Most need no look-up and none of `runRequest`'s special cases, and are sent
 * before this returns. It may throw, and tells the recipient nothing before it returns.
 */
export function startRequest(session: Session, request: Request, recipient: Recipient): void {
  session.leases.endReservation();
  const job = ordinaryJob(session, request);
  if (!job || job.effects.cancelsBackend || job.effects.sequences.reads)
    report(runRequest(session, request), recipient);
  else if (job.plan.kind !== 'single' || !isDirect(session, job)) report(dispatch(session, job), recipient);
  else new DirectRun(session, job, recipient, takeOver).start(job.plan.shard);
}

function ordinaryJob(session: Session, request: Request): Job | undefined {
  const { router, failure, transaction } = session;
  const { text, values, submittable } = request;
  if (!router.isReady || failure || transaction?.state === 'failed') return undefined;
  if (submittable || isMisread(session, text)) return undefined;
  if (request.guess?.text !== text) {
    const reading = router.planner.statements.read(text, values);
    request.guess = { text, values, reading, prepared: undefined, plan: undefined };
  }
  const { reading } = request.guess;
  try {
    return jobFor(session, request, reading);
  } catch {
    // The general way meets the same refusal, and fails the transaction with it.
    return undefined;
  }
}

function jobFor(session: Session, request: Request, reading: Statement | Match): Job | undefined {
  const statement = 'example' in reading ? reading.example : reading;
  if (statement.action.kind !== 'query') return undefined;
  session.trace?.analysed(statement);
  const route = routeOf(session, request, statement);
  return 'example' in reading
    ? peekMatchedJob(session, request, reading, route)
    : peekJob(session, request, reading, route);
}

function takeOver(access: StatementAccess, recipient: Recipient): void {
  const { session, job } = access;
  const { transaction } = session;
  const goOn = (): Promise<pg.QueryResult | undefined> =>
    transaction ? runInTransaction(session, transaction, job, access) : attempt(session, job, access);
  report(runOnShards(session, job, goOn), recipient);
}

function report(running: Promise<pg.QueryResult | undefined>, recipient: Recipient): void {
  running.then(
    (result) => recipient(undefined, result),
    (error: unknown) => recipient(asError(error), undefined),
  );
}
