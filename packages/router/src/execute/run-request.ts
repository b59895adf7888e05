import { YardError } from '@pgyard/errors';
import { NO_ROUTE, overlayRoute, unparsed, type Route, type Statement, type WritePlan } from '@pgyard/planner';
import type pg from 'pg';
import { MapChanged } from '../fence/map-changed';
import { runFenced } from '../fence/run-fenced';
import { joinSourceEarly } from '../fence/spanning';
import { usesExtendedProtocol, type Request } from '../session/request';
import { serverError } from '../session/server-error';
import type { Session } from '../session/session';
import { answerSequenceCalls } from './answer-sequence-calls';
import { readsClockTwice } from './clock';
import { beginTransaction, controlTransaction, isTransactionAction } from './control-transaction';
import { hasCopyStream, withCopyStream } from './copy/with-copy-stream';
import { expandExecute } from './execute-prepared';
import type { Job } from './job';
import { loadJob, peekJob } from './make-job';
import { runsOnItsOwn, withinOwnTransaction } from './own-transaction';
import { withCancelRelayed } from './relay-cancel';
import { commandResult } from './results';
import { runAlone } from './run-alone';
import { runInTransaction } from './run-in-transaction';
import { mayPassFence, runScript } from './run-script';
import { withText } from './send';
import { explainRejection } from './write/in-place';
import { needsTransaction, runWrite } from './write/run-write';
import { undoneIfTurnedAway } from './write/undo-steps';
import { WriteRun, type Runner } from './write/write-run';

/** A statement's way: analyse, plan, execute. It gives no result if a submittable has reported one itself. */
export function runRequest(session: Session, request: Request): Promise<pg.QueryResult | undefined> {
  const { router } = session;
  if (!router.isReady) {
    return session.running.wait('the map', router.prepare(request.arrivedAt)).then(() => runRequest(session, request));
  }
  const statement = statementOf(session, request);
  if (!hasCopyStream(request, statement)) return runStatement(session, request, statement);
  return withCopyStream(request, statement, () => runStatement(session, request, statement));
}

export function isMisread({ leases }: Session, text: string): boolean {
  return leases.settings.values.get('standard_conforming_strings') === 'off' && text.includes('\\');
}

function statementOf(session: Session, { text, guess }: Request): Statement {
  if (isMisread(session, text)) return unparsed(text, 'standard_conforming_strings is off');
  return guess?.text === text && !('example' in guess.reading)
    ? guess.reading
    : session.router.planner.statements.get(text);
}

export function routeOf(session: Session, request: Request, statement: Statement): Route {
  if (statement.route instanceof Error) throw statement.route;
  const inherited = overlayRoute(request.ambient.route, session.transaction?.route ?? NO_ROUTE);
  return overlayRoute(overlayRoute(inherited, statement.route), request.route);
}

async function runStatement(
  session: Session,
  request: Request,
  statement: Statement,
): Promise<pg.QueryResult | undefined> {
  session.trace?.analysed(statement);
  const { action } = statement;
  const { transaction, router } = session;
  if (session.failure) {
    // Nothing is left to roll back, and an error here would hide the one that the caller is handling.
    if (action.kind === 'rollback') return commandResult('ROLLBACK');
    throw new Error('Client has encountered a connection error and is not queryable', { cause: session.failure });
  }
  let job: Job;
  try {
    const route = routeOf(session, request, statement);
    session.leases.endReservation();
    if (action.kind === 'script' && (transaction || router.options.sharding || mayPassFence(statement, request))) {
      if (usesExtendedProtocol(request)) {
        throw serverError('42601', 'cannot insert multiple commands into a prepared statement');
      }
      if (request.submittable) throw notInSubmittable('several statements');
      return await runScript(session, statement, request, route, (part, parsed) => runStatement(session, part, parsed));
    }
    if (transaction?.state === 'failed' && !['commit', 'rollback', 'rollback-to', 'empty'].includes(action.kind)) {
      throw serverError('25P02', 'current transaction is aborted, commands ignored until end of transaction block');
    }
    if (transaction && isTransactionAction(action))
      return await controlTransaction(session, transaction, action, request);
    if (action.kind === 'begin') {
      beginTransaction(session, request.text, action.modes, route);
      await session.leases.reserve(router.topology.home);
      return commandResult(action.command);
    }
    if (action.kind === 'execute' && router.options.sharding && route.shard === undefined) {
      const expanded = await expandExecute(session, request, action);
      if (expanded && request.submittable) throw notInSubmittable('EXECUTE');
      if (expanded) return await runRequest(session, { ...expanded, route });
    }
    if (!request.isAnswered && router.options.sharding && !session.sequences.isEmpty) {
      const answered = await answerSequenceCalls(session, statement, route);
      const marked = request.submittable ? request : { ...request };
      if (answered) return await runReworded(session, Object.assign(marked, { isAnswered: true }), answered, route);
    }
    job = peekJob(session, request, statement, route) ?? (await loadJob(session, request, statement, route));
  } catch (error) {
    // What one server would have run is missing from the transaction, so it must not commit.
    if (request.state !== 'abandoned') await session.transaction?.fail();
    throw error;
  }
  return job.effects.cancelsBackend
    ? withCancelRelayed(session, job, () => dispatch(session, job))
    : dispatch(session, job);
}

export function dispatch(session: Session, job: Job): Promise<pg.QueryResult | undefined> {
  if (!session.router.options.sharding) return runJob(session, job);
  if (job.plan.kind === 'reworded') return runReworded(session, job.request, job.plan.text, job.route);
  if (job.effects.sequences.sets) session.router.ids.forget();
  return runOnShards(session, job, runJob);
}

export function runOnShards(session: Session, job: Job, run: typeof runJob): Promise<pg.QueryResult | undefined> {
  return runFenced(session, job, run, planAgain).catch((error: unknown) => {
    throw explainRejection(error, job);
  });
}

function runReworded(
  session: Session,
  request: Request,
  text: string,
  route: Route,
): Promise<pg.QueryResult | undefined> {
  const reworded = Object.assign(withText(request, text), { route });
  return runStatement(session, reworded, statementOf(session, reworded));
}

function planAgain(session: Session, { request, statement, isMatched }: Job): Promise<pg.QueryResult | undefined> {
  return runStatement(session, request, isMatched ? statementOf(session, request) : statement);
}

function runJob(session: Session, job: Job): Promise<pg.QueryResult | undefined> {
  const { transaction } = session;
  const { plan } = job;
  session.trace?.planned(job);
  const isAtomic = plan.kind === 'write' ? !needsTransaction(plan) && !readsClockTwice(job, plan) : runsOnItsOwn(job);
  if (!transaction && !isAtomic) return withinOwnTransaction(session, job, () => runJob(session, job));
  if (plan.kind === 'write') return takeApart(session, job, plan);
  return transaction ? runInTransaction(session, transaction, job) : runAlone(session, job);
}

async function takeApart(session: Session, job: Job, plan: WritePlan): Promise<pg.QueryResult> {
  const runner: Runner = { request: (request) => runRequest(session, request), job: (part) => runJob(session, part) };
  try {
    if (job.request.submittable) throw notInSubmittable('a write that pgyard must take apart');
    await joinSourceEarly(session, job, plan);
    const run = new WriteRun(session, job, runner);
    return await (needsTransaction(plan) ? undoneIfTurnedAway(run, () => runWrite(run, plan)) : runWrite(run, plan));
  } catch (error) {
    if (!(error instanceof MapChanged)) await session.transaction?.fail();
    throw error;
  }
}

function notInSubmittable(what: string): YardError {
  return new YardError(
    'PGYARD_UNSUPPORTED',
    `a query object with ${what} cannot be routed here.`,
    'pass the text to query() itself.',
  );
}
