import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import { commit } from './commit';
import type { CommitContext } from './two-phase';

/** What the pipeline does around a commit. */
export interface LastSteps {
  /** It may still run statements. */
  beforeCommit(session: Session, request: Request, transaction: Transaction): Promise<void> | undefined;
  /** The error to give the caller in place of this one. */
  explain(error: unknown, session: Session, request: Request, transaction: Transaction | undefined): Promise<unknown>;
}

export interface EndContext extends CommitContext {
  readonly lastSteps: LastSteps;
}

/** Commits or rolls back on every node, and leaves the session outside any transaction whatever happens. */
export async function endTransaction(
  context: EndContext,
  { session, request }: { session: Session; request: Request },
  transaction: Transaction,
  how: 'commit' | 'rollback',
): Promise<void> {
  let mayHaveCommitted = false;
  try {
    if (how === 'rollback') return;
    const finishing = !session.failure && context.lastSteps.beforeCommit(session, request, transaction);
    if (finishing) await finishing;
    transaction.startEnding();
    mayHaveCommitted = true;
    if (session.failure) throw session.failure;
    await commit(context, session, transaction);
  } catch (error) {
    throw await context.lastSteps.explain(error, session, request, transaction);
  } finally {
    await finishTransaction(session, transaction, request, mayHaveCommitted);
  }
}

/** Rolls back whatever is still open, and gives back the connections. */
export async function finishTransaction(
  session: Session,
  transaction: Transaction,
  request: Request,
  mayHaveCommitted = true,
): Promise<void> {
  transaction.startEnding();
  const { participants } = transaction;
  if (mayHaveCommitted) {
    for (const shard of transaction.wrote) session.markWrite(shard, request);
    if (transaction.changedSchema) session.schema.shared.forget();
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
  if (!mayHaveCommitted) transaction.claims.rollBackTo(0);
  await session.release(participants);
  if (mayHaveCommitted && transaction.redefined) await session.schema.shared.announce();
  session.leaveTransaction();
  if (session.failure) await session.close(session.failure);
}
