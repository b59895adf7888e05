import { rowsOn, type Examination } from './examination';
import { persistent } from './persistent';

interface Wait {
  readonly id: string;
  readonly pid: number;
  readonly target: string;
  readonly seconds: number;
  readonly blockers: readonly number[];
}

const MOST_SHOWN = 10;

// No statement's text is read: it may hold values.
const WAITS_SQL = `
  SELECT concat(pid, ' ', waitstart) AS id, pid, pg_blocking_pids(pid) AS blockers,
    coalesce(relation::regclass::text, CASE locktype WHEN 'transactionid' THEN 'a row' ELSE 'a lock of type ' || locktype END) AS target,
    round(extract(epoch FROM clock_timestamp() - waitstart))::int AS seconds
  FROM pg_locks JOIN pg_stat_activity USING (pid)
  WHERE NOT granted AND waitstart IS NOT NULL AND datname = current_database()
  ORDER BY waitstart LIMIT ${MOST_SHOWN}`;

export async function checkLocks({ nodes, onEach, report }: Examination): Promise<void> {
  await onEach(nodes, async (session) => {
    for (const { pid, target, seconds, blockers } of await persistent(() => rowsOn<Wait>(session, WAITS_SQL))) {
      const holders = blockers.map((blocker) => (blocker === 0 ? 'a prepared transaction' : `backend ${blocker}`));
      const [first = 0] = blockers;
      report(
        'warning',
        `backend ${pid} on ${session.label} has waited ${seconds} s for ${target}, behind ${holders.join(', ') || 'another'}.`,
        first === 0
          ? 'finish the transaction that holds the lock.'
          : `finish that transaction, or end it with SELECT pg_terminate_backend(${first}).`,
      );
    }
  });
}
