import { commit } from '../commit/commit';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';

/** Commits or rolls back on every node, and leaves the session outside any transaction whatever happens. */
export async function endTransaction(
  session: Session,
  transaction: Transaction,
  how: 'commit' | 'rollback',
  request: Request,
): Promise<void> {
  transaction.state = 'ending';
  try {
    if (how === 'commit' && session.failure) throw session.failure;
    if (how === 'commit') await commit(session, transaction);
  } finally {
    await finishTransaction(session, transaction, request, how === 'commit');
  }
}

/** Rolls back whatever is still open, and gives back the connections. */
export async function finishTransaction(
  session: Session,
  transaction: Transaction,
  request: Request,
  mayHaveCommitted = true,
): Promise<void> {
  transaction.state = 'ending';
  const { participants } = transaction;
  if (mayHaveCommitted) {
    for (const shard of transaction.wrote) session.markWrite(shard, request);
    if (transaction.changedSchema) session.router.forgetSchema();
  }
  const open = participants.filter(({ connection }) => !connection.failure && connection.transactionStatus !== 'I');
  if (open.length > 0) {
    await Promise.all(
      open.map(({ connection }) => connection.run('rollback').catch((error: Error) => connection.destroy(error))),
    );
  }
  for (const lease of participants) {
    lease.inTransaction = lease.unconfirmed = false;
    if (lease.connection.failure) session.tracker.forget(lease);
    else if (lease.shard.isHome && !lease.onReplica) lease.kept = true;
  }
  await session.letGo(participants);
  if (mayHaveCommitted && transaction.redefined) await session.router.schema.announce();
  session.schema.transactionMoved();
  session.transaction = undefined;
  if (session.failure) await session.close(session.failure);
}
