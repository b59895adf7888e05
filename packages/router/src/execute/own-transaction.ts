import type pg from 'pg';
import type { Session } from '../session/session';
import { beginTransaction } from './control-transaction';
import { endTransaction } from './end-transaction';
import type { Job } from './job';
import { runInTransaction } from './run-in-transaction';

/** False if the statement may write or lock on several shards, which must then all commit or none. */
export function runsOnItsOwn({ plan, effects, statement }: Job): boolean {
  return plan.kind !== 'scatter' || !(effects.writes || statement.references.locksRows);
}

export async function withinOwnTransaction(session: Session, job: Job): Promise<pg.QueryResult | undefined> {
  const transaction = beginTransaction(session, 'begin', {}, job.route);
  try {
    return await runInTransaction(session, transaction, job);
  } finally {
    if (session.transaction === transaction && !session.failure) {
      await endTransaction(session, transaction, transaction.state === 'open' ? 'commit' : 'rollback', job.request);
    }
  }
}
