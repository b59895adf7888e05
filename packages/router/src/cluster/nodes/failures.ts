import { asError, YardError } from '@pgyard/errors';
import { connectionLost, isConnectionFailure } from '../../driver/connection';
import type { Lease } from './lease';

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
