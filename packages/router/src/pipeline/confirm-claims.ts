import { asError } from '@pgyard/errors';
import { relationName, unsupported, unwrap, unwrapAll } from '@pgyard/planner';
import { checkClaims } from '../claims/check-claims';
import { conflictsOf } from '../claims/duplicate';
import type { Attempt } from '../executors/attempt/attempt';
import type { Job } from '../session/job';
import type { Transaction } from '../session/transaction';

/** After a statement in a transaction: checks the values that it gave to rows. No promise if there are none. */
export function confirmClaims(attempt: Attempt, transaction: Transaction): Promise<void> | undefined {
  const { context, session, job, newIds } = attempt;
  const { claims } = transaction;
  const mode = unwrap(job.statement.parsed?.tree, 'ConstraintsSetStmt');
  if (mode)
    claims.setMode(
      mode.constraints && unwrapAll(mode.constraints, 'RangeVar').map(relationName),
      mode.deferred === true,
    );
  if (!claims.isDue) return undefined;
  return checkClaims(context, session, transaction, { newIds }).catch(async (cause: unknown) => {
    const error = explainConflict(cause, job);
    await transaction.fail();
    if (job.request.state === 'submitted' && !job.request.copy) claims.unreported = asError(error);
    throw error;
  });
}

function explainConflict(cause: unknown, { claims }: Job): unknown {
  const table = conflictsOf(cause).find(({ claim }) => claims?.fixedUpserts.includes(claim.index.table))?.claim.index
    .table;
  if (table === undefined) return cause;
  return unsupported(
    `a new row of "${table}" conflicts with one on another shard, which ON CONFLICT cannot reach from inside WITH or through a view.`,
    'write that row with a plain INSERT into the table.',
  );
}
