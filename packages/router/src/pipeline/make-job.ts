import {
  chooseRole,
  InvalidSql,
  leavesNothing,
  NO_ROUTE,
  overlayRoute,
  unparsed,
  type Plan,
  type Prepared,
  type Route,
  type Statement,
} from '@pgyard/planner';
import type { SchemaView } from '../cluster/schema/shared-schema';
import { serverError } from '../driver/server-error';
import { applyMove } from '../executors/attempt/during-move';
import type { Job } from '../session/job';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { PlanCache } from './plan-cache';

const NO_VALUES: readonly unknown[] = [];

export function statementOf(plans: PlanCache, session: Session, { text, guess }: Request): Statement {
  if (isMisread(session, text)) return unparsed(text, 'standard_conforming_strings is off');
  return guess?.text === text && !('example' in guess.reading) ? guess.reading : plans.statements.get(text);
}

function isMisread({ leases }: Session, text: string): boolean {
  return leases.settings.values.get('standard_conforming_strings') === 'off' && text.includes('\\');
}

/** From all sources, each overriding the one before: `withRoute`, the transaction's BEGIN, a comment, the query's own. */
export function routeOf(session: Session, request: Request, statement: Statement): Route {
  if (statement.route instanceof Error) throw statement.route;
  const inherited = overlayRoute(request.ambient.route, session.transaction?.route ?? NO_ROUTE);
  return overlayRoute(overlayRoute(inherited, statement.route), request.route);
}

/** No promise if no server need be asked, as is usual. */
export function makeJob(
  plans: PlanCache,
  session: Session,
  request: Request,
  statement: Statement,
  route: Route,
): Job | Promise<Job> {
  const prepared = peekPrepared(plans, session, statement, route);
  return prepared
    ? jobOf(plans, session, request, statement, route, prepared)
    : loadJob(plans, session, request, statement, route);
}

export async function loadJob(
  plans: PlanCache,
  session: Session,
  request: Request,
  statement: Statement,
  route: Route,
): Promise<Job> {
  return jobOf(plans, session, request, statement, route, await loadPrepared(plans, session, statement, route));
}

/** The job for a text that differs from an earlier one only in its literals, if nothing needs that text's own tree. */
export function matchJob(plans: PlanCache, session: Session, request: Request): Job | undefined {
  const { text, values, submittable } = request;
  const { failure, transaction } = session;
  if (!plans.isReady || failure || transaction?.state === 'failed' || submittable || isMisread(session, text))
    return undefined;
  if (request.guess?.text !== text)
    request.guess = {
      text,
      values,
      reading: plans.statements.read(text, values),
      prepared: undefined,
      plan: undefined,
    };
  const { reading: match } = request.guess;
  if (!('example' in match) || match.example.action.kind !== 'query') return undefined;
  session.trace?.analysed(match.example);
  try {
    const route = routeOf(session, request, match.example);
    const prepared = peekPrepared(plans, session, match.general, route);
    if (!prepared || needsOwnTree(prepared) || transaction?.withUnownedRows) return undefined;
    const job = jobOf(plans, session, request, match.example, route, prepared, match.values);
    return job.plan.kind === 'single' || job.plan.kind === 'anywhere' ? job : undefined;
  } catch {
    // Planning the text itself meets the same refusal, and fails the transaction with it.
    return undefined;
  }
}

function needsOwnTree({ effects, basis }: Prepared): boolean {
  const { runsGivenSql, cancelsBackend, sequences } = effects;
  return (
    !leavesNothing(effects) || Boolean(runsGivenSql || cancelsBackend || sequences.reads || basis?.map.document.move)
  );
}

export async function loadPrepared(
  plans: PlanCache,
  session: Session,
  statement: Statement,
  route: Route,
): Promise<Prepared> {
  const { options, schema, running } = session;
  const { number } = running;
  // A look-up that was left behind must not turn to connections which the client's next statement has.
  const loadView = (): Promise<SchemaView> =>
    number === running.number ? schema.load(statement) : Promise.reject(new Error('the statement has ended'));
  const loading = plans.load(statement, loadView, route);
  return options.sharding && schema.isPrivate ? loading : running.wait('a look-up of the schema', loading);
}

export function peekPrepared(
  plans: PlanCache,
  session: Session,
  statement: Statement,
  route: Route,
): Prepared | undefined {
  const view = session.schema.peek(statement);
  return view && plans.peek(statement, view, route, isOnPrimaryAnyway(session));
}

function isOnPrimaryAnyway({ options, transaction, leases }: Session): boolean {
  return !options.sharding && (transaction?.changedSchema === true || leases.isPinned);
}

function jobOf(
  plans: PlanCache,
  session: Session,
  request: Request,
  statement: Statement,
  route: Route,
  prepared: Prepared,
  matched?: readonly unknown[],
): Job {
  const { options, leases, transaction } = session;
  const { effects } = prepared;
  const role = chooseRole(effects, route, {
    readFrom: options.readFrom,
    pinned: leases.isPinned,
    serializable: !transaction && leases.settings.values.get('default_transaction_isolation') === 'serializable',
    turnedAway: plans.wasTurnedAway(statement),
  });
  const { guess, values } = request;
  const guessed =
    guess?.prepared === prepared && guess.values === values && route === NO_ROUTE ? guess.plan : undefined;
  const own = guessed ?? planOf(prepared, matched ?? values ?? NO_VALUES, route);
  const plan = onCursorsShard(session, statement, (request.submittable && own.kind === 'write' && own.asItIs) || own);
  const job = {
    request,
    statement,

    route,
    effects,
    plan,
    role,
    basis: prepared.basis,
    clock: route.shard === undefined ? prepared.clock : undefined,
  };
  applyMove(session, job);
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
