import { YardError } from '@pgyard/errors';
import { isConnectionFailure } from '../nodes/connection';
import type { Lease } from '../session/lease';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import { located, outcomeUnknown } from './failures';

/** Commits on every node. Those that only read go last, so that their locks last until the writes are in. */
export async function commit(_session: Session, transaction: Transaction): Promise<void> {
  const { participants, wrote } = transaction;
  const writers = participants.filter(({ shard }) => wrote.has(shard));
  const readers = participants.filter(({ shard }) => !wrote.has(shard));
  const [writer, another] = writers;
  if (another) {
    throw new YardError(
      'PGYARD_UNSUPPORTED',
      'this transaction wrote to several shards, and was rolled back.',
      'keep the writes of a transaction to the rows of one key.',
    );
  }
  if (writer) await commitWrites(writer);
  if (readers.length === 0) return;
  const outcomes = await Promise.allSettled(readers.map(({ connection }) => connection.run('commit')));
  const failed = outcomes.findIndex(({ status }) => status === 'rejected');
  // Once the writes are committed, an error would make the caller think that they are not.
  if (failed >= 0 && !writer) throw located((outcomes[failed] as PromiseRejectedResult).reason, readers[failed]);
}

async function commitWrites(lease: Lease): Promise<void> {
  try {
    await lease.connection.run('commit');
  } catch (error) {
    throw isConnectionFailure(error) ? outcomeUnknown(lease, error) : error;
  }
  if (lease.unconfirmed) throw outcomeUnknown(lease);
}
