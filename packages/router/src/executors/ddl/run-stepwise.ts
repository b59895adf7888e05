import { unsupported } from '@pgyard/planner';
import type pg from 'pg';
import { commandResult } from '../../driver/results';
import { buildIndex } from './build-index';
import { runAtHome, type DdlRun } from './ddl-run';
import { isForHomeOnly, repeatDdl } from './repeat-ddl';
import { isListed, resolveNames } from './resolve-names';
import { installTriggersOn } from './run-mirrored';
import { Site } from './site';

/** Runs a statement that commits by itself on each shard in turn. Running it again finishes what is left. */
export async function runStepwise(run: DdlRun): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const { tree, map, names } = plan;
  const isConcurrent = 'IndexStmt' in tree || 'DropStmt' in tree || 'AlterTableStmt' in tree;
  // The server has the error for both.
  if (isConcurrent && (attempt.inTransaction || names.subjects.length > 1)) return runAtHome(run);
  const atHome = await resolveNames(home, map, names.all);
  if (isForHomeOnly(run, atHome)) return runAtHome(run);
  const [subject] = names.subjects.map(atHome);
  if ('AlterTableStmt' in tree && isListed(subject)) {
    throw unsupported(
      'DETACH PARTITION CONCURRENTLY cannot be undone, should the partition of a listed table turn out to have rows.',
      'leave out CONCURRENTLY, or drop the partition.',
    );
  }
  const others: Site[] = [];
  for (const shard of plan.shards.slice(1)) others.push(await Site.open(attempt, shard));
  if ('IndexStmt' in tree && subject) return buildIndex(run, tree.IndexStmt, subject, others);

  if ('DropStmt' in tree) {
    let result = subject || tree.DropStmt.missing_ok ? await runAtHome(run) : undefined;
    for (const site of others) if (await repeatDdl(run, site, atHome, false)) result ??= commandResult('DROP INDEX');
    return result ?? runAtHome(run);
  }
  const result = await runAtHome(run);
  for (const site of others) {
    const hasRun = await repeatDdl(run, site, atHome, isListed(subject));
    const tables = names.all.map(({ name }) => name);
    if (hasRun && 'AlterTableStmt' in tree) await installTriggersOn(run, site, tables);
  }
  return result;
}
