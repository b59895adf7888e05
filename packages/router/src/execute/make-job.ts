import {
  chooseRole,
  InvalidSql,
  leavesNothing,
  NO_ROUTE,
  type Match,
  type Plan,
  type Prepared,
  type Route,
  type Statement,
} from '@pgyard/planner';
import { mindMove } from '../fence/spanning';
import type { SchemaView } from '../pipeline/plan-cache';
import type { Request } from '../session/request';
import { serverError } from '../session/server-error';
import type { Session } from '../session/session';
import type { Job } from './job';

const NO_VALUES: readonly unknown[] = [];

/** The job, if it can be had without asking a server. */
export function peekJob(session: Session, request: Request, statement: Statement, route: Route): Job | undefined {
  const prepared = peekPrepared(session, statement, route);
  return prepared && jobOf(session, request, statement, route, prepared);
}

/** The job, if the caller's own text is all that it takes, so that nothing needs that text's own tree. */
export function peekMatchedJob(session: Session, request: Request, match: Match, route: Route): Job | undefined {
  const prepared = peekPrepared(session, match.general, route);
  if (!prepared || !leavesNothing(prepared.effects) || prepared.effects.runsGivenSql) return undefined;
  if (prepared.basis?.map.document.move ?? session.transaction?.withUnownedRows) return undefined;
  const job = jobOf(session, request, match.example, route, prepared, match.values);
  return job.plan.kind === 'single' || job.plan.kind === 'anywhere' ? job : undefined;
}

export async function loadJob(session: Session, request: Request, statement: Statement, route: Route): Promise<Job> {
  return jobOf(session, request, statement, route, await loadPrepared(session, statement, route));
}

export async function loadPrepared(session: Session, statement: Statement, route: Route): Promise<Prepared> {
  const { router, schema, running } = session;
  const { number } = running;
  // A look-up that was left behind must not turn to connections which the client's next statement has.
  const loadView = (): Promise<SchemaView> =>
    number === running.number ? schema.load(statement) : Promise.reject(new Error('the statement has ended'));
  const loading = router.planner.load(statement, loadView, route);
  return router.options.sharding && schema.isPrivate ? loading : running.wait('a look-up of the schema', loading);
}

export function peekPrepared(session: Session, statement: Statement, route: Route): Prepared | undefined {
  const view = session.schema.peek(statement);
  return view && session.router.planner.peek(statement, view, route, isOnPrimaryAnyway(session));
}

function isOnPrimaryAnyway({ router, transaction, leases }: Session): boolean {
  return !router.options.sharding && (transaction?.changedSchema === true || leases.isPinned);
}

function jobOf(
  session: Session,
  request: Request,
  statement: Statement,
  route: Route,
  prepared: Prepared,
  matched?: readonly unknown[],
): Job {
  const { router, leases, transaction } = session;
  const { effects } = prepared;
  const role = chooseRole(effects, route, {
    readFrom: router.options.readFrom,
    pinned: leases.isPinned,
    serializable: !transaction && leases.settings.values.get('default_transaction_isolation') === 'serializable',
    turnedAway: router.planner.wasTurnedAway(statement),
  });
  const { guess, values } = request;
  const guessed =
    guess?.prepared === prepared && guess.values === values && route === NO_ROUTE ? guess.plan : undefined;
  const own = guessed ?? planOf(prepared, matched ?? values ?? NO_VALUES, route);
  const plan = onCursorsShard(session, statement, (request.submittable && own.kind === 'write' && own.asItIs) || own);
  const job = {
    request,
    statement,
    isMatched: matched !== undefined,
    route,
    effects,
    plan,
    role,
    basis: prepared.basis,
    clock: route.shard === undefined ? prepared.clock : undefined,
  };
  mindMove(session, job);
  return job;
}

function planOf(prepared: Prepared, values: readonly unknown[], route: Route): Plan {
  try {
    return prepared.plan(values, route);
  } catch (error) {
    throw error instanceof InvalidSql ? serverError(error.sqlState, error.message) : error;
  }
}

function onCursorsShard({ cursors, transaction }: Session, { action, references }: Statement, plan: Plan): Plan {
  const name = action.kind === 'fetch' || action.kind === 'close' ? action.name : references.currentOf;
  if (name === undefined || (plan.kind === 'write' && plan.write.kind !== 'each')) return plan;
  const shard = cursors.get(name) ?? transaction?.lastShard?.name;
  return shard === undefined ? plan : { kind: 'single', shard, reason: 'the cursor is open there' };
}
