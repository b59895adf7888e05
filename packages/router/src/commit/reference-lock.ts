import { sqlStateOf, YardError } from '@pgyard/errors';
import type { Lease } from '../cluster/nodes/lease';
import { MAX_TIMER_MS } from '../config/options';
import { LOCK_NOT_AVAILABLE } from '../driver/server-error';

/**
 * An advisory lock, "pgyardrf" in ASCII. A transaction that changed a reference table holds it shared from before its
 * first commit to its last. Whoever has seen that change on the home shard can so wait until the other copies have it.
 * So does one that locked the parent of a foreign key across shards, for whoever gets that lock next.
 */
export const REFERENCE_LOCK = 0x7067_7961_7264_7266n;

/** Outlasts the search for deadlocks. Three times the default `nodeWaitMs` outlasts the recovery of a frozen router. */
const MIN_WAIT_MS = 5000;

/** Waits for the commits that hold the lock, and then runs `next` in the same round trip. */
export function awaitReferenceCommits(lease: Lease, nodeWaitMs: number, next: string): Promise<void> {
  const sql = `select pg_catalog.pg_advisory_unlock(${REFERENCE_LOCK})
    from (select pg_catalog.pg_advisory_lock(${REFERENCE_LOCK}) offset 0) locked`;
  return withDeadline(lease, nodeWaitMs, sql, next);
}

export function holdReferenceLock(lease: Lease, nodeWaitMs: number): Promise<void> {
  return withDeadline(lease, nodeWaitMs, `select pg_catalog.pg_advisory_xact_lock_shared(${REFERENCE_LOCK})`);
}

// Any role can take an advisory lock and keep it. A lock_timeout of the application's own stays in force.
async function withDeadline({ connection, shard }: Lease, nodeWaitMs: number, sql: string, next = ''): Promise<void> {
  const limitMs = Math.round(Math.min(MAX_TIMER_MS, Math.max(MIN_WAIT_MS, 3 * nodeWaitMs)));
  const startedAt = performance.now();
  try {
    await connection.rows(`
      select pg_catalog.set_config('lock_timeout', '${limitMs}', true)
      where pg_catalog.set_config('pgyard.lock_timeout', pg_catalog.current_setting('lock_timeout'), true) = '0';
      ${sql};
      select pg_catalog.set_config('lock_timeout', pg_catalog.current_setting('pgyard.lock_timeout'), true); ${next}`);
  } catch (cause) {
    if (sqlStateOf(cause) !== LOCK_NOT_AVAILABLE || performance.now() - startedAt < limitMs) throw cause;
    throw new YardError(
      'PGYARD_REFERENCE_LOCKED',
      `the advisory lock that orders writes to reference tables was held on shard "${shard.name}" for over ${limitMs} ms.`,
      `run "pgyard recover". If that finds nothing, end the session that holds the lock ${REFERENCE_LOCK} there.`,
      { cause },
    );
  }
}
