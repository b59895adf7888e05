import { sqlStateOf } from '@pgyard/errors';
import { redactSql } from '@pgyard/router';

import { rowOn, rowsOn, type Examination } from './examination';

const LOW_HIT_RATIO = 0.9;
/** A server that has just started must read everything once. */
const WARM_UP_CACHES = 3;
const DEFAULT_SLOW_MS = 1000;
const MOST_SHOWN = 5;
const NOT_PRELOADED = '55000';

const CACHE_SQL = `
  SELECT blks_hit::float8 AS hits, blks_read::float8 AS misses,
    (SELECT setting::float8 FROM pg_settings WHERE name = 'shared_buffers') AS buffers
  FROM pg_stat_database WHERE datname = current_database()`;

const EXTENSION_SQL = `SELECT extnamespace::regnamespace::text AS schema FROM pg_extension WHERE extname = 'pg_stat_statements'`;

const slowestSql = (schema: string): string => `
  SELECT coalesce(query, '') AS query, calls::float8, round(mean_exec_time) AS ms FROM ${schema}.pg_stat_statements
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND mean_exec_time >= $1
  ORDER BY total_exec_time DESC LIMIT ${MOST_SHOWN}`;

export async function checkCache({ nodes, onEach, report }: Examination): Promise<void> {
  await onEach(nodes, async (session) => {
    const { hits, misses, buffers } = await rowOn<Record<'hits' | 'misses' | 'buffers', number>>(session, CACHE_SQL);
    const ratio = hits / (hits + misses);
    if (misses < buffers * WARM_UP_CACHES || ratio >= LOW_HIT_RATIO) return;
    report(
      'advice',
      `${session.label} finds ${Math.floor(ratio * 100)}% of the pages that it needs in its cache.`,
      'index the statements that read whole tables, raise shared_buffers, or add a shard.',
    );
  });
}

export async function checkStatements({ nodes, expectations, onEach, report }: Examination): Promise<void> {
  type Statement = Readonly<{ query: string; calls: number; ms: number }>;
  const { slowMs = DEFAULT_SLOW_MS } = expectations;
  await onEach(nodes, async (session) => {
    const [extension] = await rowsOn<{ schema: string }>(session, EXTENSION_SQL);
    if (!extension) return;
    const slowest = await rowsOn<Statement>(session, slowestSql(extension.schema), [slowMs]).catch((error: Error) => {
      if (sqlStateOf(error.cause) === NOT_PRELOADED) return [];
      throw error;
    });
    for (const { query, calls, ms } of slowest) {
      // The server keeps comments, and the values in statements such as ALTER ROLE.
      const sql = await redactSql(query);
      report(
        'advice',
        `${session.label} took a mean of ${ms} ms over ${calls} ${calls === 1 ? 'call' : 'calls'} of: ${sql}`,
        'run EXPLAIN (ANALYZE, BUFFERS) of it there, and see with "pgyard explain" whether it needs every shard.',
      );
    }
  });
}
