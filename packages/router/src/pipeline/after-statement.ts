import { sqlStateOf, YardError } from '@pgyard/errors';
import { NO_ROUTE, recordsSettings, redefines } from '@pgyard/planner';
import { MapChanged } from '../cluster/map/map-changed';
import { outcomeUnknown } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import { finishTransaction } from '../commit/end-transaction';
import type { Attempt } from '../executors/attempt/attempt';
import type { Job } from '../session/job';
import type { Transaction } from '../session/transaction';
import { learnComputedNames } from './computed-settings';
import { confirmClaims } from './confirm-claims';
import { findSettingsSource, type SettingsBefore } from './settings-source';

export interface Failure {
  readonly error: unknown;
}

/** Whatever must still succeed on the servers before an answer counts. */
export async function confirmAnswer(attempt: Attempt, settings?: SettingsBefore): Promise<void> {
  if (recordsSettings(attempt.job.effects) && !attempt.leases.some(hasFailed)) await learnComputedNames(attempt);
  const { job, transaction, leases } = attempt;
  if (job.basis && !job.request.submittable) {
    const { version } = job.basis.map;
    for (const lease of leases) if (attempt.doubtsAnswer(lease)) await attempt.topology.fence.recheck(lease, version);
  }
  const changesSettings = job.effects.settings.length > 0 || job.statement.action.kind === 'set';
  if (changesSettings && !leases.some(hasFailed)) {
    const source = settings ? await findSettingsSource(attempt, settings) : leases[0];
    if (source) await transaction?.shareSettings(source, job);
  }
  const claiming = transaction && !leases.some(hasFailed) ? confirmClaims(attempt, transaction) : undefined;
  if (claiming) await claiming;
}

/**
 * What follows every attempt, whichever sender made it: records what it did, and gives back its connections. No promise
 * if there is nothing to wait for, as is usual.
 */
export function afterStatement(attempt: Attempt, failure?: Failure): Promise<void> | undefined {
  const { session, job, transaction } = attempt;
  attempt.recordWrites();
  session.schema.note(job.effects, job.request.values);
  return transaction ? afterInTransaction(attempt, transaction, failure) : afterAutocommit(attempt, failure);
}

function afterAutocommit({ session, job, leases }: Attempt, failure: Failure | undefined): Promise<void> | undefined {
  const { effects, request, statement } = job;
  let unknown: Error | undefined;
  for (const lease of leases) {
    const { connection } = lease;
    if (lease.unconfirmed) unknown ??= outcomeUnknown(lease, failure?.error);
    lease.unconfirmed = false;
    if (connection.failure || connection.busy) continue;
    session.tracker.note(lease, effects, request.values, !failure);
    // Sequence state, and whatever else cannot be seen, stays with the client as it would on one connection.
    if (lease.shard.isHome && !lease.onReplica && effects.need !== 'replica') lease.kept = true;
    if (!isIdle(lease) && ['script', 'unparsed'].includes(statement.action.kind))
      session.begin('begin', {}, NO_ROUTE).adopt(lease, effects.changesSchema);
  }
  const releasing = session.release(leases);
  if (!unknown && (failure || !redefines(statement, effects))) return releasing;
  return Promise.resolve(releasing).then(() => (unknown ? Promise.reject(unknown) : session.schema.shared.announce()));
}

function afterInTransaction(attempt: Attempt, transaction: Transaction, failure?: Failure): Promise<void> | undefined {
  const { session, job, leases } = attempt;
  const failed = (failure !== undefined && !leavesOpen(job, failure.error)) || leases.some(hasFailed);
  for (const lease of leases) session.tracker.note(lease, job.effects, job.request.values, !failed);
  const failing = failed ? transaction.fail() : undefined;
  if (!leases.some(isIdle)) return failing;
  // PREPARE TRANSACTION, or a COMMIT in text that was not parsed.
  return Promise.resolve(failing).then(() => finishTransaction(session, transaction, job.request));
}

/** Whether a transaction outlives this error in one of its statements. */
function leavesOpen({ plan, effects, basis, claims }: Job, error: unknown): boolean {
  // The statement is planned again, or the transaction is failed, where that is decided.
  if (error instanceof MapChanged) return true;
  // Its values have not been checked.
  if (claims) return false;
  // The other shards have not been given what it set.
  if (basis && effects.settings.length > 0) return false;
  // On one server an error of the client's own, such as a type parser's, leaves the transaction open.
  const isClients = sqlStateOf(error) === undefined && !(error instanceof YardError);
  return isClients && (plan.kind === 'single' || plan.kind === 'anywhere' || !effects.writes);
}

function hasFailed({ connection }: Lease): boolean {
  return connection.transactionStatus === 'E';
}

function isIdle({ connection }: Lease): boolean {
  return connection.transactionStatus === 'I';
}
