import type { Site } from './site';

/** Lets `work` see every row of a table that the statement has locked, even if row security is forced on its owner. */
export async function withAllRows<T>(sites: readonly Site[], table: string, work: () => Promise<T>): Promise<T> {
  const forced: Site[] = [];
  for (const site of sites) {
    if ((await site.value('select pg_catalog.row_security_active(pg_catalog.to_regclass($1))', [table])) !== 't')
      continue;
    await site.repeat(`alter table ${table} no force row level security`);
    forced.push(site);
  }
  // A failure rolls back the transaction, and the change above with it.
  const result = await work();
  for (const site of forced) await site.repeat(`alter table ${table} force row level security`);
  return result;
}

/** The condition may call the row `c`. */
export async function hasRows(site: Site, table: string, condition = 'true'): Promise<boolean> {
  const rows = await withAllRows([site], table, () => site.rows(`select from ${table} c where ${condition} limit 1`));
  return rows.length > 0;
}
