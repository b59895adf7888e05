import { setTimeout as sleep } from 'node:timers/promises';
import { sqlStateOf } from '@pgyard/errors';
import { MapChanged } from '../cluster/map/map-changed';
import { culpritOf, located, outcomeUnknown } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import { isConnectionFailure } from '../driver/connection';
import { READ_ONLY_TRANSACTION } from '../driver/server-error';
import type { Attempt } from '../executors/attempt/attempt';
import type { Job } from '../session/job';
import type { PlanCache } from './plan-cache';

/** What a replica's error says about running the statement elsewhere. */
type ReplicaVerdict = 'elsewhere' | 'needs-primary' | 'ask-primary' | 'final';

/** A recovery conflict, or a replica that is short of resources. */
const ELSEWHERE = ['40001', '40P01', '53', '57P'];
/** A write, an unlogged table or a serializable transaction, a WAL function. */
const NEEDS_PRIMARY = ['25006', '0A000', '55000'];
/** An object or a right that the replica may not have replayed yet. */
const ASK_PRIMARY = ['42P01', '42703', '42883', '42704', '3F000', '42501'];
const FIRST_RETRY_JITTER_MS = 10;

/** The next attempt at a statement that has failed, if another is certainly safe. Otherwise it throws the caller's error. */
export async function retry(attempt: Attempt, error: unknown, plans: PlanCache): Promise<Attempt> {
  if (error instanceof MapChanged) throw error;
  const culprit = culpritOf(error, attempt.leases);
  if (attempt.transaction && sqlStateOf(error) === READ_ONLY_TRANSACTION) void culprit?.node.probe();
  const job = culprit && !attempt.transaction && (await nextJob(attempt, culprit, error, plans));
  if (!job) throw located(error, culprit);
  attempt.session.trace?.retried(culprit, error, job);
  return attempt.next(job);
}

async function nextJob(attempt: Attempt, culprit: Lease, error: unknown, plans: PlanCache): Promise<Job | undefined> {
  const { session, job, topology, number: retries } = attempt;
  const { options } = session;
  const { effects, statement, request } = job;
  const lostConnection = isConnectionFailure(error);
  // A procedure may have committed part of its work.
  const evicted =
    statement.action.kind === 'query' &&
    (topology.fence.wasEvicted(culprit, error) ||
      (lostConnection && !culprit.connection.hasCompleted && (await culprit.node.wasEndedByFence(error))));
  if (lostConnection && !culprit.onReplica && effects.writes && !evicted) throw outcomeUnknown(culprit, error);
  if (request.state !== 'waiting' || session.failure || session.transaction) return undefined;
  if (evicted && retries <= options.readRetries) return job;

  if (culprit.onReplica) {
    const verdict = replicaVerdict(error);
    if (verdict === 'final' || (verdict === 'ask-primary' && options.fallbackLimit === 0)) return undefined;
    if (verdict !== 'elsewhere') {
      if (verdict === 'needs-primary') plans.turnedAway(statement);
      const writes = effects.writes || verdict === 'needs-primary';
      return { ...job, effects: { ...effects, writes }, role: { role: 'primary', reason: 'a replica turned it away' } };
    }
    attempt.avoid.add(culprit.node);
  } else if (sqlStateOf(error) === READ_ONLY_TRANSACTION && statement.action.kind !== 'script') {
    // Either the caller made the session read-only, or the node is a primary no longer.
    await culprit.node.probe();
    if (culprit.shard.primary === culprit.node || retries > options.readRetries) return undefined;
    if (!culprit.connection.pinned) session.leases.drop(culprit);
    return job;
  } else if (!lostConnection || effects.need === 'primary') return undefined;

  if (retries >= options.readRetries || !attempt.retries.take()) return undefined;
  await Promise.all([
    sleep(Math.random() * FIRST_RETRY_JITTER_MS * 2 ** retries),
    !culprit.onReplica && culprit.node.probe(),
  ]);
  return job;
}

function replicaVerdict(error: unknown): ReplicaVerdict {
  if (isConnectionFailure(error)) return 'elsewhere';
  const state = sqlStateOf(error) ?? '';
  if (ELSEWHERE.some((start) => state.startsWith(start))) return 'elsewhere';
  if (NEEDS_PRIMARY.includes(state)) return 'needs-primary';
  return ASK_PRIMARY.includes(state) ? 'ask-primary' : 'final';
}
