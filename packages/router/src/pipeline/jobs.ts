import {
  chooseRole,
  InvalidSql,
  leavesNothing,
  NO_ROUTE,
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
import { callOf, type Call } from './call';
import type { PlanCache } from './plan-cache';

const NO_VALUES: readonly unknown[] = [];

/** Makes jobs: plans a call on the schema as its client sees it, and chooses between primary and replica. */
export class Jobs {
  constructor(private readonly plans: PlanCache) {}

  statementOf(session: Session, { text, guess }: Request): Statement {
    if (isMisread(session, text)) return unparsed(text, 'standard_conforming_strings is off');
    return guess?.text === text && !('example' in guess.reading) ? guess.reading : this.plans.statements.get(text);
  }

  /** For a text that differs from an earlier one only in its literals, if nothing needs that text's own tree. */
  match(session: Session, request: Request): Job | undefined {
    const { failure, transaction } = session;
    if (!this.plans.isReady || failure || transaction?.state === 'failed') return undefined;
    if (request.submittable || isMisread(session, request.text)) return undefined;
    const { reading: match } = this.plans.read(request);
    if (!('example' in match) || match.example.action.kind !== 'query') return undefined;
    session.trace?.analysed(match.example);
    try {
      const call = callOf(session, request, match.example);
      const prepared = this.peekPrepared(call, match.general);
      if (!prepared || needsOwnTree(prepared) || transaction?.withUnownedRows) return undefined;
      const job = this.jobOf(call, prepared, match.values);
      return sendsOwnText(job.plan) ? job : undefined;
    } catch {
      // Planning the text itself meets the same refusal, and fails the transaction with it.
      return undefined;
    }
  }

  /** No promise if no server need be asked, as is usual. */
  make(call: Call): Job | Promise<Job> {
    const prepared = this.peekPrepared(call);
    return prepared ? this.jobOf(call, prepared) : this.load(call);
  }

  async load(call: Call): Promise<Job> {
    return this.jobOf(call, await this.loadPrepared(call));
  }

  peekPrepared(call: Call, statement = call.statement): Prepared | undefined {
    const view = call.session.schema.peek(statement);
    return view && this.plans.peek(statement, view, call.route, isOnPrimaryAnyway(call.session));
  }

  async loadPrepared({ session: { options, schema, running }, statement, route }: Call): Promise<Prepared> {
    const { number } = running;
    // A look-up that was left behind must not turn to connections which the client's next statement has.
    const loadView = (): Promise<SchemaView> =>
      number === running.number ? schema.load(statement) : Promise.reject(new Error('the statement has ended'));
    const loading = this.plans.load(statement, loadView, route);
    return options.sharding && schema.isPrivate ? loading : running.wait('a look-up of the schema', loading);
  }

  private jobOf({ session, request, statement, route }: Call, prepared: Prepared, matched?: unknown[]): Job {
    const { options, leases, transaction } = session;
    const { effects, basis, claims } = prepared;
    const role = chooseRole(effects, route, {
      readFrom: options.readFrom,
      pinned: leases.isPinned,
      serializable: !transaction && leases.settings.values.get('default_transaction_isolation') === 'serializable',
      turnedAway: this.plans.wasTurnedAway(statement),
    });
    const { guess, values } = request;
    const isGuessed = guess?.prepared === prepared && guess.values === values && route === NO_ROUTE;
    const planned = matched ?? values ?? NO_VALUES;
    // A cursor hands on its rows as they come, so it cannot wait to see whether a guess was right.
    const withoutGuess = request.submittable !== undefined;
    const own = (isGuessed && !withoutGuess && guess.plan) || planOf(prepared, planned, route, withoutGuess);
    const plan = onCursorsShard(session, statement, (request.submittable && own.kind === 'write' && own.asItIs) || own);
    const clock = route.shard === undefined ? prepared.clock : undefined;
    const sightings = prepared.sightings?.();
    const job = { request, statement, route, effects, plan, role, basis, clock, claims, sightings, values: planned };
    if (plan.kind === 'by-id') request.isById = true;
    applyMove(session, job);
    return job;
  }
}

function isMisread({ leases }: Session, text: string): boolean {
  return leases.settings.values.get('standard_conforming_strings') === 'off' && text.includes('\\');
}

/** Whether it sends no SQL that was made from the statement's tree. */
function sendsOwnText(plan: Plan): boolean {
  if (plan.kind === 'by-id') return plan.way.kind === 'one-row' || plan.way.kind === 'write';
  return plan.kind === 'single' || plan.kind === 'anywhere';
}

function needsOwnTree({ effects, basis }: Prepared): boolean {
  if (!leavesNothing(effects) || effects.runsGivenSql || effects.cancelsBackend) return true;
  return effects.sequences.reads !== undefined || basis?.map.document.move !== undefined;
}

function isOnPrimaryAnyway({ options, transaction, leases }: Session): boolean {
  return !options.sharding && (transaction?.changedSchema === true || leases.isPinned);
}

function planOf(prepared: Prepared, values: readonly unknown[], route: Route, withoutGuess: boolean): Plan {
  try {
    return prepared.plan(values, route, withoutGuess);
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
