import { sqlStateOf } from '@pgyard/errors';
import type pg from 'pg';
import type { NodeConnection } from '../../cluster/nodes/node-connection';
import type { Overflow } from '../../driver/overflow';
import type { Request } from '../../session/request';
import { PreparedStatementCache } from './prepared-statement-cache';
import type { StatementStats } from './statement-stats';

/** A statement may share a connection once it has taken less than this on one of its own. */
const QUICK_MS = 5;
/** What a changed table can do to a statement that was prepared before: other columns, other types, or none. */
const MAYBE_STALE = ['0A', '22', '26', '42'];

/** Runs an autocommit statement by name. If that may be why it failed, which undid it, it is run once more from its text. */
export async function runPrepared(
  connection: NodeConnection,
  request: Request,
  stats: StatementStats,
  overflow?: Overflow,
): Promise<pg.QueryResult> {
  const { text, values = [], options } = request;
  if (connection.backendPid === undefined) await connection.learnBackend();
  const cache = PreparedStatementCache.of(connection);
  // Behind a pooler the next statement may reach another backend.
  const stored = connection.isPooled ? undefined : cache.take(stats);
  const wasPrepared = stored?.fields !== undefined;
  const startedAt = performance.now();
  try {
    const result = await connection.exchange(text, values, options, stored, overflow);
    if (stats.sharesFrom === Infinity && performance.now() - startedAt < QUICK_MS) stats.sharesFrom = startedAt;
    return result;
  } catch (error) {
    cache.drop(stats);
    const mayBeStale = wasPrepared && !connection.failure && MAYBE_STALE.includes(sqlStateOf(error)?.slice(0, 2) ?? '');
    if (!mayBeStale || request.state !== 'waiting') throw error;
    return connection.exchange(text, values, options, undefined, overflow);
  }
}
