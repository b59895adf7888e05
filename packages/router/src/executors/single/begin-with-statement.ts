import { sqlStateOf } from '@pgyard/errors';
import type { Lease } from '../../cluster/nodes/lease';
import type { Shard } from '../../cluster/nodes/shard';
import type { Opening } from '../../driver/exchange';
import { READ_ONLY_TRANSACTION } from '../../driver/server-error';
import type { Transaction } from '../../session/transaction';
import type { Attempt } from '../attempt/attempt';

// A transaction's BEGIN is sent with its first statement where that is safe, which saves a round trip.

/** An idle connection to the primary that needs no preparing, if the transaction has nothing to tell it but BEGIN. */
export function leaseToOpen(
  attempt: Attempt,
  transaction: Transaction,
  shard: Shard,
): { lease: Lease; opening: Opening } | undefined {
  const { session, job } = attempt;
  const statements = transaction.bareBegin;
  // Without values a statement uses the simple protocol, which a BEGIN that failed would not stop.
  if (!statements || !job.request.values?.length) return undefined;
  if (job.basis?.map.document.move || attempt.mustSettle(shard)) return undefined;
  const lease = session.leases.primaryAtOnce(shard);
  if (!lease) return undefined;
  if (!lease.connection.isPooled && attempt.takeIfReady(lease)) return { lease, opening: { statements, done: 0 } };
  session.leases.end(lease);
  return undefined;
}

/**
 * Once the statement has been answered. False: the lease has joined the transaction, and the answer stands. True: it has
 * been given back, nothing has been done, and the statement must be left to the general sender. Never rejects.
 */
export function mustOpenAgain(
  { session, job }: Attempt,
  lease: Lease,
  { statements, done }: Opening,
  error: Error | null,
): boolean | Promise<boolean> {
  const { connection, node, shard } = lease;
  const isDone = done === statements.length;
  const join = (): boolean => {
    session.transaction?.joined(lease, job);
    // While it was not the transaction's, its loss was nothing to the client.
    if (connection.failure) session.broke(lease, connection.failure);
    return false;
  };
  const leave = async (): Promise<boolean> => {
    // pg has yet to take in the end of the answer.
    await (connection.failure && node.probe());
    if (connection.transactionStatus !== 'I') await connection.rows('rollback').catch(() => undefined);
    session.leases.end(lease);
    return true;
  };
  // Either the session is read-only by default, or the node is a primary no longer.
  const isReadOnly = connection.isReadOnly || sqlStateOf(error) === READ_ONLY_TRANSACTION;
  if (isDone && isReadOnly && session.transaction?.modes.readOnly !== true)
    return node.probe().then(() => (shard.primary === node ? join() : leave()));
  // A server that gives an error first sends the answers that it owes. After a silent end, a write may be running yet.
  const mayHaveRun = connection.failure && sqlStateOf(error) === undefined && job.effects.need !== 'replica';
  return isDone || mayHaveRun || session.failure ? join() : leave();
}
