import type { Statement } from '../analyse/analysis';
import type { Route } from '../analyse/route';
import { mindMove } from '../fence/spanning';
import { chooseRole } from '../plan/choose-role';
import type { Plan } from '../plan/plan';
import type { Prepared } from '../plan/prepare-statement';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { Job } from './job';

const NO_VALUES: readonly unknown[] = [];

/** The job, if it can be had without asking a server. */
export function peekJob(session: Session, request: Request, statement: Statement, route: Route): Job | undefined {
  const view = session.schema.peek(statement);
  const prepared = view && session.router.planner.peek(statement, view, route, isOnPrimaryAnyway(session));
  return prepared && jobOf(session, request, statement, route, prepared);
}

export async function loadJob(session: Session, request: Request, statement: Statement, route: Route): Promise<Job> {
  const prepared = await session.router.planner.load(statement, () => session.schema.load(statement), route);
  return jobOf(session, request, statement, route, prepared);
}

function isOnPrimaryAnyway({ router, transaction, leases }: Session): boolean {
  return !router.options.sharding && (transaction?.changedSchema === true || leases.isPinned);
}

function jobOf(session: Session, request: Request, statement: Statement, route: Route, prepared: Prepared): Job {
  const { router, leases, transaction } = session;
  const { effects } = prepared;
  const role = chooseRole(effects, route, {
    readFrom: router.options.readFrom,
    pinned: leases.isPinned,
    serializable: !transaction && leases.settings.values.get('default_transaction_isolation') === 'serializable',
    turnedAway: router.planner.wasTurnedAway(statement),
  });
  const plan = onCursorsShard(session, statement, prepared.plan(request.values ?? NO_VALUES, route));
  const job = { request, statement, route, effects, plan, role, basis: prepared.basis };
  mindMove(session, job);
  return job;
}

function onCursorsShard({ cursors, transaction }: Session, { action, references }: Statement, plan: Plan): Plan {
  const name = action.kind === 'fetch' || action.kind === 'close' ? action.name : references.currentOf;
  if (name === undefined || (plan.kind === 'write' && plan.write.kind !== 'each')) return plan;
  const shard = cursors.get(name) ?? transaction?.lastShard?.name;
  return shard === undefined ? plan : { kind: 'single', shard, reason: 'the cursor is open there' };
}
