import { setTimeout as sleep } from 'node:timers/promises';
import { sqlStateOf } from '@pgyard/errors';
import { NO_ROUTE } from '@pgyard/planner';
import type pg from 'pg';
import { MapChanged } from '../fence/map-changed';
import { repeatOf } from '../multiplex/repeat';
import { isConnectionFailure } from '../nodes/connection';
import type { Node } from '../nodes/node';
import type { Lease } from '../session/lease';
import type { Session } from '../session/session';
import { Transaction } from '../session/transaction';
import { culpritOf, located, outcomeUnknown, READ_ONLY_TRANSACTION, replicaVerdict } from './failures';
import type { Job } from './job';
import { redefines } from './redefines';
import { runPlan } from './run-plan';
import { StatementAccess } from './statement-access';

const FIRST_RETRY_JITTER_MS = 10;

/** Runs a statement outside any transaction block, and again elsewhere when that is certainly safe. */
export function runAlone(session: Session, job: Job): Promise<pg.QueryResult | undefined> {
  const { options, multiplexer } = session.router;
  const repeat = (job.request.repeat = options.multiplex ? repeatOf(job, session.leases.settings.key) : undefined);
  const shared = repeat && multiplexer.read(session, job, repeat);
  return shared ? shared.then((result) => result ?? attempt(session, job)) : attempt(session, job);
}

/** `begun` is the first attempt, if that is under way. */
export async function attempt(
  session: Session,
  first: Job,
  begun?: StatementAccess,
): Promise<pg.QueryResult | undefined> {
  const { fence } = session.router.topology;
  const avoid = begun?.avoid ?? new Set<Node>();
  if (first.role.role === 'replica') session.router.retries.earn();
  for (let job = first, retries = 0; ; retries++) {
    const access = (retries === 0 && begun) || new StatementAccess(session, job, avoid);
    let result: pg.QueryResult | undefined;
    let failure: { error: unknown } | undefined;
    try {
      result = await runPlan(access, () => recordWrites(access));
      if (job.basis && !job.request.submittable) {
        const { version } = job.basis.map;
        for (const lease of access.leases) if (fence.doubtsAnswer(lease, version)) await fence.recheck(lease, version);
      }
    } catch (error) {
      failure = { error };
    }
    if (access.isWaiting) await access.settled();
    const unconfirmed = access.leases.find((lease) => lease.unconfirmed);
    const doubt = unconfirmed && outcomeUnknown(unconfirmed, failure?.error);
    conclude(access, failure === undefined);
    if (session.tracker.hasDoubts && !session.transaction) await session.tracker.resolve();
    for (const lease of access.leases) session.leases.end(lease);
    if (doubt) throw doubt;
    if (!failure && redefines(job)) await session.router.schema.announce();
    if (!failure) return result;
    if (failure.error instanceof MapChanged) throw failure.error;

    const culprit = culpritOf(failure.error, access.leases);
    const next = culprit && (await nextAttempt(access, culprit, failure.error, retries));
    if (!next) throw located(failure.error, culprit);
    session.trace?.retried(culprit, failure.error, next);
    job = next;
  }
}

function recordWrites({ session, job, leases }: StatementAccess): void {
  if (job.effects.changesSchema) session.router.forgetSchema();
  if (!job.effects.writes) return;
  for (const lease of leases) if (!lease.onReplica) session.markWrite(lease.shard, job.request);
}

export function conclude(access: StatementAccess, succeeded: boolean): void {
  const { session, job } = access;
  const { effects, request, statement } = job;
  recordWrites(access);
  session.schema.note(effects, request.values);
  for (const lease of access.leases) {
    lease.unconfirmed = false;
    if (lease.connection.failure || lease.connection.busy) continue;
    session.tracker.note(lease, effects, request.values, succeeded);
    // Sequence state, and whatever else cannot be seen, stays with the client as it would on one connection.
    if (lease.shard.isHome && !lease.onReplica && effects.need !== 'replica') lease.kept = true;
    if (lease.connection.transactionStatus === 'I' || !['script', 'unparsed'].includes(statement.action.kind)) continue;
    const transaction = new Transaction('begin', {}, NO_ROUTE, session.leases, session.tracker);
    transaction.adopt(lease);
    transaction.wrote.add(lease.shard);
    transaction.changedSchema = effects.changesSchema;
    if (lease.connection.transactionStatus === 'E') transaction.state = 'failed';
    session.transaction = transaction;
  }
}

/** The job to try next, or undefined if the error stands. */
async function nextAttempt(
  access: StatementAccess,
  culprit: Lease,
  error: unknown,
  retries: number,
): Promise<Job | undefined> {
  const { session, job } = access;
  const { router } = session;
  const { effects, statement, request } = job;
  const lostConnection = isConnectionFailure(error);
  // A procedure may have committed part of its work.
  const evicted =
    statement.action.kind === 'query' &&
    (router.topology.fence.wasEvicted(culprit, error) ||
      (lostConnection && !culprit.connection.hasCompleted && (await culprit.node.wasEndedByFence(error))));
  if (lostConnection && !culprit.onReplica && effects.writes && !evicted) throw outcomeUnknown(culprit, error);
  if (request.state !== 'waiting' || session.failure || session.transaction) return undefined;
  if (evicted && retries <= router.options.readRetries) return job;

  if (culprit.onReplica) {
    const verdict = replicaVerdict(error);
    if (verdict === 'final' || (verdict === 'ask-primary' && router.options.fallbackLimit === 0)) return undefined;
    if (verdict !== 'elsewhere') {
      if (verdict === 'needs-primary') router.planner.turnedAway(statement);
      const writes = effects.writes || verdict === 'needs-primary';
      return { ...job, effects: { ...effects, writes }, role: { role: 'primary', reason: 'a replica turned it away' } };
    }
    access.avoid.add(culprit.node);
  } else if (sqlStateOf(error) === READ_ONLY_TRANSACTION && statement.action.kind !== 'script') {
    // Either the caller made the session read-only, or the node is a primary no longer.
    await culprit.node.probe();
    if (culprit.shard.primary === culprit.node || retries > router.options.readRetries) return undefined;
    if (!culprit.connection.pinned) session.leases.drop(culprit);
    return job;
  } else if (!lostConnection || effects.need === 'primary') return undefined;

  if (retries >= router.options.readRetries || !router.retries.take()) return undefined;
  await Promise.all([
    sleep(Math.random() * FIRST_RETRY_JITTER_MS * 2 ** retries),
    !culprit.onReplica && culprit.node.probe(),
  ]);
  return job;
}
