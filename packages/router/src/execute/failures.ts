import { asError, sqlStateOf, YardError } from '@pgyard/errors';
import { connectionLost, isConnectionFailure } from '../nodes/connection';
import type { Lease } from '../session/lease';

/** What a replica's error says about running the statement elsewhere. */
export type ReplicaVerdict = 'elsewhere' | 'needs-primary' | 'ask-primary' | 'final';

/** A recovery conflict, or a replica that is short of resources. */
const ELSEWHERE = ['40001', '40P01', '53', '57P'];
/** A write, an unlogged table or a serializable transaction, a WAL function. */
const NEEDS_PRIMARY = ['25006', '0A000', '55000'];
/** An object or a right that the replica may not have replayed yet. */
const ASK_PRIMARY = ['42P01', '42703', '42883', '42704', '3F000', '42501'];

export const READ_ONLY_TRANSACTION = '25006';

export function replicaVerdict(error: unknown): ReplicaVerdict {
  if (isConnectionFailure(error)) return 'elsewhere';
  const state = sqlStateOf(error) ?? '';
  if (ELSEWHERE.some((start) => state.startsWith(start))) return 'elsewhere';
  if (NEEDS_PRIMARY.includes(state)) return 'needs-primary';
  return ASK_PRIMARY.includes(state) ? 'ask-primary' : 'final';
}

/** The connection on which a statement failed, among those that it used. */
export function culpritOf(error: unknown, leases: readonly Lease[]): Lease | undefined {
  const { shard } = error as { shard?: unknown };
  if (shard !== undefined) return leases.find((lease) => lease.shard.name === shard);
  return leases.length === 1 ? leases[0] : leases.find(({ connection }) => connection.failure === error);
}

/** Names the node if it was the connection that failed. */
export function located(error: unknown, lease: Lease | undefined): Error {
  if (!lease || !isConnectionFailure(error)) return asError(error);
  return connectionLost(lease.node.name, lease.shard.name, asError(error));
}

export function outcomeUnknown(lease: Lease, cause?: unknown): YardError {
  const what = lease.unconfirmed
    ? 'stopped waiting for a synchronous standby, so a failover may yet undo it'
    : 'lost its connection, so it may or may not have taken effect';
  return new YardError(
    'PGYARD_OUTCOME_UNKNOWN',
    `a commit on node "${lease.node.name}" of shard "${lease.shard.name}" ${what}.`,
    'look whether it took effect before you send it again, unless it is safe to run twice.',
    cause === undefined ? undefined : { cause },
  );
}
