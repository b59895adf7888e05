import {
  dropClaimTriggers,
  indexOf,
  installedIndexes,
  tagOf,
  withCatalogPath,
  type CheckedIndex,
  type InstalledIndex,
} from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { checkClaims } from '../../claims/check-claims';
import { conflictsOf } from '../../claims/duplicate';
import { withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import { Site } from './site';

/** The shards that have an index's table. */
export async function sitesWith({ plan, attempt }: DdlRun, tableSql: string): Promise<Site[]> {
  const sites: Site[] = [];
  for (const shard of plan.shards) {
    const site = await Site.open(attempt, shard);
    if ((await site.value('select pg_catalog.to_regclass($1)', [tableSql])) !== undefined) sites.push(site);
  }
  return sites;
}

export async function dropEverywhere(run: DdlRun, { id, table, tableSql }: InstalledIndex): Promise<void> {
  for (const site of await sitesWith(run, tableSql)) await dropOn(site, table, id);
}

export async function dropOn(site: Site, table: string, id: string): Promise<void> {
  for (const installed of await installedIndexes(site.db, [table]))
    if (installed.id === id) await dropClaimTriggers(site.db, installed);
}

/** Claims the values of the rows that a table has, and fails as a server would if two have the same. */
export async function claimRows({ attempt }: DdlRun, sites: readonly Site[], index: CheckedIndex): Promise<void> {
  const { context, session, transaction } = attempt;
  if (!transaction) return;
  // These are checked at once, and against the other claims alone.
  const about = index.about(true, 'immediate');
  context.store.indexes.set(tagOf(about), indexOf(about));
  try {
    await withAllRows(sites, index.tableName, async () => {
      for (const site of sites) await withCatalogPath(site.db, () => site.rows(index.claimAllSql(about)));
    });
    await checkClaims(context, session, transaction, {});
  } catch (error) {
    if (conflictsOf(error).length === 0) throw error;
    const { constraint, detail } = error as pg.DatabaseError;
    throw Object.assign(error as Error, {
      message: `could not create unique index "${constraint}"`,
      detail: detail ? `${detail.slice(0, -'already exists.'.length)}is duplicated.` : 'Duplicate keys exist.',
    });
  }
}
