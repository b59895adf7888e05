import { YardError } from '@pgyard/errors';
import type pg from 'pg';
import type { Statement } from '../analyse/analysis';
import { NO_ROUTE, overlayRoute } from '../analyse/route';
import type { Route } from '../analyse/route';
import { usesExtendedProtocol } from '../session/request';
import type { Request } from '../session/request';
import { serverError } from '../session/server-error';
import type { Session } from '../session/session';
import { beginTransaction, controlTransaction, isTransactionAction } from './control-transaction';
import { expandExecute } from './execute-prepared';
import type { Job } from './job';
import { loadJob, peekJob } from './make-job';
import { commandResult } from './results';
import { runAlone } from './run-alone';
import { runInTransaction } from './run-in-transaction';
import { runScript } from './run-script';
import { runsOnItsOwn, withinOwnTransaction } from './own-transaction';

/** A statement's way: analyse, plan, execute. It gives no result if a submittable has reported one itself. */
export async function runRequest(session: Session, request: Request): Promise<pg.QueryResult | undefined> {
  const { router } = session;
  if (!router.isReady) await router.prepare(request.arrivedAt);
  return runStatement(session, request, router.planner.statements.get(request.text));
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
    if (action.kind === 'script' && (transaction || router.options.sharding)) {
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
      return commandResult(action.command);
    }
    if (action.kind === 'execute' && router.options.sharding && route.shard === undefined) {
      const expanded = await expandExecute(session, request, action);
      if (expanded && request.submittable) throw notInSubmittable('EXECUTE');
      if (expanded) return await runRequest(session, { ...expanded, route });
    }
    job = peekJob(session, request, statement, route) ?? (await loadJob(session, request, statement, route));
  } catch (error) {
    // What one server would have run is missing from the transaction, so it must not commit.
    if (session.transaction?.state === 'open' && request.state !== 'abandoned') session.transaction.state = 'failed';
    throw error;
  }
  if (transaction) return runInTransaction(session, transaction, job);
  return runsOnItsOwn(job) ? runAlone(session, job) : withinOwnTransaction(session, job);
}

function notInSubmittable(what: string): YardError {
  return new YardError(
    'PGYARD_UNSUPPORTED',
    `a query object with ${what} cannot be routed here.`,
    'pass the text to query() itself.',
  );
}
