import type { Queryable } from '../catalog/catalog';

const SWITCH_SQL = `SELECT earlier, pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true)
  FROM (SELECT pg_catalog.current_setting('search_path') AS earlier OFFSET 0) saved`;

/**
 * Within a transaction, which may be the application's. A function or operator that another role has put in a schema
 * on the search_path would otherwise be chosen over a built-in one that fits less closely, and run with our rights.
 */
export async function withCatalogPath<T>(db: Queryable, work: () => Promise<T>): Promise<T> {
  const { earlier } = (await db.query(SWITCH_SQL)).rows[0] as { earlier: string };
  const result = await work();
  await db.query(`SELECT pg_catalog.set_config('search_path', $1, true)`, [earlier]);
  return result;
}

/** A connection that may answer a read of the catalogs from memory. */
export interface Recalling extends Queryable {
  recall?(key: string, read: (db: Queryable) => Promise<unknown[]>): Promise<unknown[]>;
}

/** The JSON in the column `found` of each row. As text it reads the same whatever the connection's type parsers are. */
export async function queryJson<T>(db: Recalling, sql: string, values: unknown[] = []): Promise<T[]> {
  const read = async (on: Queryable): Promise<unknown[]> =>
    (await withCatalogPath(on, () => on.query(sql, values))).rows;
  const rows = await (db.recall?.(sql + JSON.stringify(values), read) ?? read(db));
  return rows.map((row) => JSON.parse((row as { found: string }).found) as T);
}
