import { listedObjects, placementOf, relationOf, sqlOf, withObjects } from '@pgyard/planner';
import type pg from 'pg';
import { runAtHome, type DdlRun } from './ddl-run';
import { Site } from './site';

/** LOCK TABLE. It asks the pool's cache about the names, since a query would take the transaction's snapshot too early. */
export async function runLock(run: DdlRun): Promise<pg.QueryResult> {
  const { plan, attempt } = run;
  const { tree, map } = plan;
  const names = plan.names.subjects.map(({ name }) => name);
  const { cache, path } = await attempt.session.schema.load({ ...attempt.job.statement, names });
  // Once the table is locked, a look-up on another connection would wait for this transaction.
  await cache.load(names, path.schemas);
  const result = await runAtHome(run);
  await cache.revalidate(names);
  const schema = cache.peek(names, path.schemas);
  for (const shard of plan.shards.slice(1)) {
    for (const object of listedObjects(tree)) {
      const name = relationOf(tree, object);
      const relation = name && schema?.relation(name);
      if (relation && !relation.view && placementOf(relation, map).kind === 'home') continue;
      const site = await Site.open(attempt, shard);
      await site.repeatIfPossible(sqlOf(withObjects(tree, [object])));
    }
  }
  return result;
}
