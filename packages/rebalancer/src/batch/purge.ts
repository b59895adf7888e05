import { isLockTimeout } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

import { hasParent } from '../cluster/row-key';
import { tablesMovedBy, ownedSql, readTablesAndClaims, rowFilter } from '../cluster/tables';
import { backOff } from './back-off';
import { waitWhileBlocked, type BatchRun } from '../run/batch-run';

const PAGES_AT_A_TIME = 1000;
const PAGES_SQL = `SELECT (pg_relation_size($1::oid) / current_setting('block_size')::int)::float8 AS pages`;

/** Deletes the batch's rows from a shard that does not own them, and all unowned rows of tables that have a parent. */
export async function purge(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster, move } = run;
  const filter = rowFilter(cluster.map, move);
  // Tested in the DELETE's own snapshot, so that a replaced mover cannot delete rows that have since arrived.
  const isOurs = `(SELECT mover FROM pgyard.fence) = '${cluster.moverId}'`;
  await cluster.using(shard, async (server) => {
    // The rows exist on their owner, so triggers and foreign keys must not act. The mover gives way in a deadlock.
    await server.query('SET session_replication_role = replica; SET lock_timeout = 500');
    const ownsBatch = move.phase === 'clean' && shard === move.to;
    const tables = tablesMovedBy(move, await readTablesAndClaims(server, cluster.map))
      .filter((table) => hasParent(table) || !ownsBatch)
      .sort((a, b) => (b.path?.keys.length ?? 0) - (a.path?.keys.length ?? 0));
    for (const table of tables) {
      const copied = hasParent(table) ? 'true' : filter(table);
      const unowned = `FROM ONLY ${table.sql} WHERE ${copied} AND NOT ${ownedSql(cluster.map, table, shard)}`;
      // One pass is enough, unless the table is rewritten meanwhile.
      while ((await server.rows(`SELECT ${unowned} LIMIT 1`)).length > 0) {
        if ((await server.rows(`SELECT WHERE ${isOurs}`)).length === 0) {
          throw new YardError('PGYARD_BUSY', 'another mover has taken over.', 'let it finish.');
        }
        const { pages } = await server.row<{ pages: number }>(PAGES_SQL, [table.oid]);
        for (let page = 0; page < pages; page += PAGES_AT_A_TIME) {
          await backOff(run, shard);
          const sql = `DELETE ${unowned} AND ${isOurs} AND ctid >= '(${page},0)' AND ctid < '(${page + PAGES_AT_A_TIME},0)'`;
          await waitWhileBlocked(run, () =>
            server.query(sql).then(
              () => undefined,
              (error: unknown) => {
                if (!isLockTimeout(error)) throw error;
                return `a lock on ${table.sql} on ${server.label}`;
              },
            ),
          );
        }
      }
    }
  });
}
