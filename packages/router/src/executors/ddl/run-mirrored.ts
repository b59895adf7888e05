import { sqlStateOf, YardError } from '@pgyard/errors';
import { unwrap } from '@pgyard/planner';
import {
  catchNotifications,
  installTriggersAndSequences,
  isRoutersOnly,
  RELAY_SETTING,
  writeTriggerChanges,
} from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { withCatalogReadsKept } from './catalog-reads';
import { ClaimWatch } from './claim-watch';
import { runAtHome, type DdlRun } from './ddl-run';
import { isForHomeOnly, repeatDdl } from './repeat-ddl';
import { isListed, resolveNames } from './resolve-names';
import { Site } from './site';
import { TableWatch } from './table-watch';
import { ForeignKeyWatch } from './foreign-key-watch';

const UNDEFINED_FUNCTION = '42883';

/** Changes the schema on each shard in turn, inside a transaction. Home goes first, so that rivals queue up there. */
export function runMirrored(run: DdlRun): Promise<pg.QueryResult> {
  return withCatalogReadsKept(run.attempt, () => mirror(run));
}

async function mirror(run: DdlRun): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const { map, names, block } = plan;
  const atHome = await resolveNames(home, map, names.all);
  if (isForHomeOnly(run, atHome)) return runAtHome(run);

  const watch = new TableWatch(run);
  await watch.begin(atHome);
  const claims = await ClaimWatch.begin(run, watch);
  const keys = await ForeignKeyWatch.begin(run, watch, atHome);
  await watch.clearTheWay(home);
  await keys?.clearTheWay(home);
  await claims?.clearTheWay(home);
  const result = await runAtHome(run, plan.fillSql === undefined ? keys?.sql : plan.emptySql);
  await watch.checkDefinitions();

  const required = block?.dynamic || watch.listsNewTable || names.subjects.some((name) => isListed(atHome(name)));
  const changed: Site[] = [];
  for (const shard of plan.shards.slice(1)) {
    const site = await Site.open(attempt, shard);
    await watch.clearTheWay(site);
    await keys?.clearTheWay(site);
    await claims?.clearTheWay(site);
    // Its triggers may notify. The home shard then drops each repeat of a notification that it has sent itself.
    if ('TruncateStmt' in plan.tree) await site.rows(`select pg_catalog.set_config('${RELAY_SETTING}', 'on', true)`);
    if (await repeatDdl(run, site, atHome, required, keys?.sql)) changed.push(site);
  }
  await watch.checkRows(changed);
  await keys?.assumePlacing([home, ...changed]);
  await watch.placeRows(changed);
  // At home, only listed tables have anything of ours.
  if (watch.isNeeded) await installTriggersOn(run, home, watch.affected);
  if (names.reshapes !== 'none') for (const site of changed) await installTriggersOn(run, site, watch.affected);
  if (block || 'CreateFunctionStmt' in plan.tree)
    for (const { db, shard } of changed) await catchNotifications(db, map, shard);
  await keys?.finish([...changed, home]);
  await claims?.finish();
  if (map.format >= 2 && unwrap(plan.tree, 'TruncateStmt')?.restart_seqs)
    await home.rows('select pgyard.forget_used_ids()');
  return result;
}

export async function installTriggersOn({ plan }: DdlRun, site: Site, tables?: readonly string[]): Promise<void> {
  try {
    await installTriggersAndSequences(site.db, plan.map, site.shard, tables);
    const changes = isRoutersOnly(plan.map, 'writes') ? await writeTriggerChanges(site.db, plan.map, tables) : [];
    for (const { sql, isDenied } of changes) if (!isDenied) await site.db.query(sql);
  } catch (cause) {
    if (sqlStateOf(cause) !== UNDEFINED_FUNCTION) throw cause;
    const message = `shard "${site.shard}" lacks the functions that guard its tables.`;
    throw new YardError('PGYARD_NO_CATALOG', message, 'run "pgyard init" again.', { cause });
  }
}
