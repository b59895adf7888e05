import { sqlStateOf } from '@pgyard/errors';
import { unwrap, type DdlPlan } from '@pgyard/planner';
import {
  checkedIndexes,
  claimTableName,
  installClaimTriggers,
  installedIndexes,
  servesIndex,
  type CheckedIndex,
} from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { conflictsOf } from '../../claims/duplicate';
import { commandResult } from '../../driver/results';
import type { Job } from '../../session/job';
import type { Answer } from '../../session/request';
import type { Session } from '../../session/session';
import type { Runner } from '../attempt/runner';
import { claimRows, dropEverywhere, sitesWith } from './claim-rows';
import type { DdlRun } from './ddl-run';

const ALREADY_EXISTS = '42P07';

/** CREATE UNIQUE INDEX CONCURRENTLY or DROP INDEX CONCURRENTLY, in a cluster that checks such indexes. */
export function changesIndexStepwise(job: Job): job is Job & { plan: DdlPlan } {
  const { plan } = job;
  if (plan.kind !== 'ddl' || plan.way !== 'stepwise' || plan.map.format < 2 || plan.shards.length < 2) return false;
  return 'DropStmt' in plan.tree || unwrap(plan.tree, 'IndexStmt')?.unique === true;
}

/** After the statement: one short transaction for the triggers, and a long one, which stops no writes, for the rows. */
export async function withClaimsFollowing(
  session: Session,
  job: Job & { plan: DdlPlan },
  runner: Runner,
  send: () => Promise<Answer>,
): Promise<Answer> {
  const step = (indexToFill?: string): Promise<Answer> =>
    runner.runJob(session, { ...job, plan: { ...job.plan, way: 'claims', indexToFill } });
  const follow = async (): Promise<void> => {
    for (const [name, sql] of ((await step())?.rows ?? []) as [string, string][]) {
      try {
        await step(name);
      } catch (error) {
        // Each shard would otherwise show it as valid.
        if (conflictsOf(error).length > 0) await runner.run(session, { ...job.request, text: `drop index ${sql}` });
        throw error;
      }
    }
  };
  let result: Answer;
  try {
    result = await send();
  } catch (error) {
    // An earlier attempt may have stopped before it came this far.
    if (sqlStateOf(error) === ALREADY_EXISTS && !session.transaction) await follow();
    throw error;
  }
  await follow();
  return result;
}

/** One of those steps. The first gives the indexes that need the second, as rows of their names and SQL. */
export async function followIndex(run: DdlRun): Promise<pg.QueryResult> {
  const { home, plan } = run;
  const statement = unwrap(plan.tree, 'IndexStmt');
  const names = statement && [statement.relation?.relname ?? ''];
  const [wanted, installed] = [await checkedIndexes(home.db, plan.map, names), await installedIndexes(home.db, names)];
  const install = async (index: CheckedIndex, isBuilt: boolean): Promise<void> => {
    for (const site of await sitesWith(run, index.tableName)) await installClaimTriggers(site.db, index, isBuilt);
  };
  const rows: string[][] = [];
  for (const index of wanted) {
    const { schema, name } = index.definition;
    const own = installed.find((one) => servesIndex(one, index));
    if (plan.indexToFill === name) {
      await claimRows(run, await sitesWith(run, index.tableName), index);
      await install(index, (await home.value('show transaction_isolation'))?.startsWith('read') === true);
    } else if (own && own.name !== name) await install(index, own.isBuilt);
    else if (
      statement &&
      plan.indexToFill === undefined &&
      (statement.idxname ? statement.idxname === name && !own?.isBuilt : !own)
    ) {
      await install(index, false);
      rows.push([name, claimTableName(schema, name)]);
    }
  }
  for (const one of installed) if (!wanted.some(({ id }) => id === one.id)) await dropEverywhere(run, one);
  return Object.assign(commandResult('SELECT'), { rows });
}
