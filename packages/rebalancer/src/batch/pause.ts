import { isLockTimeout } from '@pgyard/connection';
import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import { setTimeout as sleep } from 'node:timers/promises';

import { waitWhileBlocked, type BatchRun } from '../run/batch-run';
import type { Replication } from './replication';
import type { MoverConnection } from '../cluster/mover-connection';
import { onlyList } from '../cluster/tables';
import {
  describeLockHolder,
  HERE_SQL,
  listeners,
  nodesOf,
  sinceSql,
  mapVersionLocksOn,
} from '../fence/map-version-locks';

export interface PausePlan {
  /**
   * Runs in the transaction that will take the cutover lock, before it does. No DDL can alter the tables from here on.
   */
  prepare?(locker: MoverConnection): Promise<void>;
  /**
   * Runs under the cutover lock, once the source is idle and the target has caught up. The transaction commits next.
   */
  during(): Promise<void>;
  /** The attempt was given up. */
  onGiveUp?(): Promise<void>;
}

/** A router shows a sign of life once a second. */
const HEARD_MS = 1500;
/** The server releases the cutover lock of a mover that has been silent for this much longer than a pause may take. */
const FROZEN_MS = 2000;
/** Longer than deadlock_timeout, after which autovacuum gives way. */
const VACUUM_WAIT_MS = 3000;
/** For routers to open the connections that they will need. */
const WARM_UP_MS = 200;
const RETRY_MS = 1000;

const WRITERS_SQL = `
  SELECT format('a long transaction (pid %s', pid) AS what FROM pg_locks JOIN pg_stat_activity USING (pid)
  WHERE relation = ANY ($1::oid[]) AND ${HERE_SQL} AND mode = 'RowExclusiveLock' AND ${sinceSql('xact_start')} > $2
  UNION ALL SELECT format('"pgyard recover" or its owner to finish a prepared transaction (%s', gid) FROM pg_prepared_xacts
  WHERE database = current_database() AND ${sinceSql('prepared')} > $2 AND EXISTS (
    SELECT FROM pg_locks WHERE pid IS NULL AND relation = ANY ($1) AND ${HERE_SQL}) LIMIT 1`;

/**
 * Pauses routers on the source with the cutover lock. It tries only when the pause looks short, and gives up if it is
 * not.
 */
export async function pause(run: BatchRun, replication: Replication, plan: PausePlan): Promise<void> {
  const { cluster, move } = run;
  await cluster.tellRouters(MOVE_FENCE.pauseIsNear);
  if ((await listeners(cluster)).size > 0) await sleep(WARM_UP_MS);
  await cluster.using(move.from, (locker) =>
    waitWhileBlocked(run, async () => {
      await replication.catchUp();
      const nodes = await nodesOf(cluster, move.from);
      const foreseen = await foreseeObstacle(run, replication, nodes);
      if (foreseen !== undefined) return foreseen;
      const met = await attempt(run, replication, plan, locker, nodes);
      if (met !== undefined) await sleep(RETRY_MS);
      return met;
    }),
  );
}

async function foreseeObstacle(
  { cluster, limits }: BatchRun,
  { source, tables }: Replication,
  nodes: readonly MoverConnection[],
): Promise<string | undefined> {
  const silences = await listeners(cluster);
  const stuck = (await mapVersionLocksOn(nodes)).find(
    ({ router, ageMs }) => (ageMs ?? 0) > limits.maxPauseMs || (silences.get(router) ?? Infinity) > HEARD_MS,
  );
  if (stuck) return describeLockHolder(stuck);
  const [writer] = await source.quickRows<{ what: string }>(WRITERS_SQL, [
    tables.map(({ oid }) => oid),
    limits.maxPauseMs,
  ]);
  return writer && `${writer.what} on ${source.label})`;
}

async function attempt(
  run: BatchRun,
  replication: Replication,
  plan: PausePlan,
  locker: MoverConnection,
  nodes: readonly MoverConnection[],
): Promise<string | undefined> {
  const { limits, tracker } = run;
  let lockedAt: number | undefined;
  let isCommitted = false;
  try {
    await locker.query(`BEGIN; SET LOCAL lock_timeout = ${VACUUM_WAIT_MS};
      SET LOCAL idle_in_transaction_session_timeout = ${Math.ceil(limits.maxPauseMs + FROZEN_MS)};
      ${lockSql(replication, 'SHARE UPDATE EXCLUSIVE')}`);
    await plan.prepare?.(locker);
    lockedAt = performance.now();
    const obstacle = await takeCutoverLock(run, replication, locker, nodes, lockedAt + limits.maxPauseMs);
    if (obstacle !== undefined) return `${obstacle} within the ${limits.maxPauseMs} ms of --max-pause`;
    await plan.during();
    await locker.query('COMMIT');
    isCommitted = true;
    return undefined;
  } catch (error) {
    if (!isLockTimeout(error)) throw error;
    return `a lock on the tables of ${locker.label}`;
  } finally {
    if (!isCommitted) await locker.rollBack();
    if (lockedAt !== undefined) tracker.longestPauseMs = Math.max(tracker.longestPauseMs, performance.now() - lockedAt);
    if (!isCommitted) await plan.onGiveUp?.();
  }
}

/** Undefined if the source is idle and the target has caught up. Otherwise, what was still awaited at the deadline. */
async function takeCutoverLock(
  { cluster, move }: BatchRun,
  replication: Replication,
  locker: MoverConnection,
  nodes: readonly MoverConnection[],
  deadline: number,
): Promise<string | undefined> {
  const timeoutSql = (): string => `SET LOCAL lock_timeout = ${Math.max(1, Math.floor(deadline - performance.now()))}`;
  await locker.query(`${timeoutSql()}; SELECT pg_advisory_xact_lock(${MOVE_FENCE.cutoverLock})`);
  await cluster.tellRouters(move.from);
  // A node without map-version locks stays so: a router that takes one sees the cutover lock and releases it.
  for (let busy = nodes; busy.length > 0;) {
    const locks = await mapVersionLocksOn(busy);
    busy = busy.filter((node) => locks.some(({ server }) => server === node));
    if (busy.length > 0 && performance.now() > deadline) return `transactions on ${busy[0]?.label} to end`;
    if (busy.length > 0) await sleep(2);
  }
  // The table locks stop writers that are not routers, and wait for prepared transactions.
  await locker.query(`${timeoutSql()}; ${lockSql(replication, 'SHARE')}`);
  return (await replication.catchesUpBy(deadline)) ? undefined : `${replication.target.label} to catch up`;
}

function lockSql({ tables }: Replication, mode: string): string {
  return tables.length > 0 ? `LOCK ${onlyList(tables)} IN ${mode} MODE` : '';
}
