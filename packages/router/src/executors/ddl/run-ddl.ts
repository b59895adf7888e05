import { databasesOf, unsupported, type DdlPlan } from '@pgyard/planner';
import type pg from 'pg';
import { SERVER_ID_SQL } from '../../cluster/nodes/server-id';
import { commandResult } from '../../driver/results';
import type { Attempt } from '../attempt/attempt';
import type { Runner } from '../attempt/runner';
import { createRelation } from './create-relation';
import { runAtHome, type DdlRun } from './ddl-run';
import { followIndex } from './follow-index';
import { createView, refreshView } from './materialized-view';
import { repeatDdl } from './repeat-ddl';
import { runLock } from './run-lock';
import { runMirrored } from './run-mirrored';
import { runStepwise } from './run-stepwise';
import { Site } from './site';
import { whileEmpty } from './while-empty';

/** Carries out DDL or another utility statement. */
export async function runDdl(plan: DdlPlan, attempt: Attempt, runner: Runner): Promise<pg.QueryResult> {
  if (attempt.job.request.submittable) {
    throw unsupported(
      'a query object would report success before all shards have the change.',
      'pass the text to query() itself.',
    );
  }
  // Another sequence may come to have the name of one that goes.
  if ('DropStmt' in plan.tree) attempt.session.sequences.forget();
  const run: DdlRun = { plan, attempt, home: await Site.open(attempt, attempt.home) };
  return plan.whileEmpty ? whileEmpty(run, plan.whileEmpty, () => carryOut(run, runner)) : carryOut(run, runner);
}

async function carryOut(run: DdlRun, runner: Runner): Promise<pg.QueryResult> {
  const { plan } = run;
  switch (plan.way) {
    case 'block':
      return runAtHome(run);
    case 'mirror':
      if (plan.block?.changesRoles && (await otherServers(run)).length < plan.shards.length - 1) {
        throw unsupported(
          'this DO block changes both roles and the schema, and some shards share a server and its roles.',
          'change the roles in a block of their own.',
        );
      }
      return plan.fillSql === undefined ? runMirrored(run) : createAndFill(run, plan.fillSql, runner);
    case 'claims':
      return followIndex(run);
    case 'stepwise':
      return runStepwise(run);
    case 'lock':
      return runLock(run);
    case 'servers':
      return changeRoles(run);
    case 'database':
      return changeDatabase(run);
    case 'refresh':
      return 'CreateTableAsStmt' in plan.tree ? createView(run, runner) : refreshView(run, runner);
  }
}

async function createAndFill(run: DdlRun, fillSql: string, runner: Runner): Promise<pg.QueryResult> {
  const { session, job } = run.attempt;
  const { created, needsRows } = await createRelation(run, () => runMirrored(run));
  if (!needsRows) return created;
  // The INSERT must be planned on the schema as this transaction now sees it.
  if (session.transaction) session.transaction.changedSchema = true;
  session.schema.note(job.effects, job.request.values);
  const filled = await runner.run(session, { ...job.request, text: fillSql, options: undefined });
  return commandResult('SELECT', filled?.rowCount);
}

async function changeRoles(run: DdlRun): Promise<pg.QueryResult> {
  const result = await runAtHome(run);
  for (const site of await otherServers(run)) await site.repeatIfPossible(run.attempt.job.request.text);
  return result;
}

/** One shard of each server but the home shard's. */
async function otherServers({ plan, attempt }: DdlRun): Promise<Site[]> {
  const servers = new Map<string | undefined, Site>();
  for (const shard of plan.shards) {
    const site = await Site.open(attempt, shard);
    const server = await site.value(`select ${SERVER_ID_SQL}`);
    if (!servers.has(server)) servers.set(server, site);
  }
  return [...servers.values()].slice(1);
}

async function changeDatabase(run: DdlRun): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const result = await runAtHome(run);
  if (!databasesOf(plan.tree).includes((await home.value('select pg_catalog.current_database()')) ?? '')) return result;
  for (const shard of plan.shards.slice(1))
    await repeatDdl(run, await Site.open(attempt, shard), () => undefined, true);
  return result;
}
