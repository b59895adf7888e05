import { placingColumns } from '../cluster/row-key';
import { buildIndex } from './prepare-tables';
import type { Replication } from './replication';

/** Reading a smaller table whole costs a write little. */
const LEAST_PAGES = 100;

const IS_LARGE_SQL = `SELECT WHERE pg_relation_size(to_regclass($1)) >= ${LEAST_PAGES} * current_setting('block_size')::int`;
const INDEXED_SQL = `SELECT FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
  WHERE indrelid = $1 AND attname = ANY ($2) AND indisvalid AND indpred IS NULL`;

/** While a move lasts, each new parent is looked for among the copies of its children, which may have no index for that. */
export async function indexParentKeys({ source, target, tables, targetTables }: Replication): Promise<void> {
  for (const [server, own] of [
    [source, tables],
    [target, targetTables],
  ] as const) {
    for (const table of own.filter(({ path }) => path)) {
      const columns = placingColumns(table);
      if ((await server.rows(INDEXED_SQL, [table.oid, columns])).length > 0) continue;
      const sizes = await Promise.all([source, target].map((one) => one.rows(IS_LARGE_SQL, [table.sql])));
      if (sizes.some((found) => found.length > 0)) await buildIndex(server, table, 'INDEX', columns);
    }
  }
}
