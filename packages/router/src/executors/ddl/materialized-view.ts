import {
  cutViewDefinition,
  queryOfDefinition,
  storedDefinition,
  Tokens,
  unwrap,
  VIEW_ROWS_SETTING,
} from '@pgyard/planner';
import pg from 'pg';
import { commandResult } from '../../driver/results';
import { Wire } from '../../driver/wire';
import { readText } from '../attempt/read-text';
import type { Runner } from '../attempt/runner';
import { describeColumns } from '../scatter/description';
import { createRelation } from './create-relation';
import { runAtHome, type DdlRun } from './ddl-run';
import { redefineView } from './redefine-view';
import { quoted } from './resolve-names';

// No row for a role that may not refresh it, which the server will then say.
const VIEW_SQL = `select pg_catalog.pg_get_viewdef(oid), nullif(pg_catalog.pg_get_userbyid(relowner), current_user),
    pg_catalog.current_setting('role')
  from pg_catalog.pg_class where oid = pg_catalog.to_regclass($1) and relkind = 'm'
    and (pg_catalog.pg_has_role(relowner, 'USAGE') or case when pg_catalog.current_setting('server_version_num')::int >= 170000
      then pg_catalog.has_table_privilege(oid, 'MAINTAIN') end)`;
// LOCK takes no materialized view. Without a lock, the refresh that read first could write last.
const LOCK_SQL = `select pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext('${VIEW_ROWS_SETTING}'), pg_catalog.hashtext($1))`;
const SET_ROWS_SQL = `select pg_catalog.set_config('${VIEW_ROWS_SETTING}', $1, true) is null`;

/** Creates a materialized view of sharded tables, on the home shard. */
export async function createView(run: DdlRun, runner: Runner): Promise<pg.QueryResult> {
  const { head, query } = cutViewDefinition(run.attempt.job.request.text);
  const names = run.plan.names.subjects.map(quoted);
  const { created, needsRows } = await createRelation(run, async () =>
    runAtHome(run, `${head} ${await definitionFor(run, query)} WITH NO DATA`),
  );
  if (!needsRows) return created;
  const { count } = await fill(run, runner, query, `REFRESH MATERIALIZED VIEW ${names.join()}`);
  return commandResult('SELECT', count);
}

export async function refreshView(run: DdlRun, runner: Runner): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const { session, job } = attempt;
  if (unwrap(plan.tree, 'RefreshMatViewStmt')?.skipData) return runAtHome(run);
  const names = plan.names.subjects.map(quoted);
  await home.rows(LOCK_SQL, [plan.names.subjects[0]?.name]);
  const [definition, owner, role] = (await home.rows(VIEW_SQL, names))[0] ?? [];
  if (!definition) return runAtHome(run);
  let [query, refresh] = [queryOfDefinition(definition), job.request.text];
  if (query === undefined) {
    // It dates from before its tables were sharded, or was not made through the pool.
    const { plan: read } = await runner.plan(session, { ...job.request, text: definition });
    if (read.kind === 'anywhere' || (read.kind === 'single' && read.shard === attempt.home)) return runAtHome(run);
    const tokens = new Tokens(definition);
    [query, refresh] = [tokens.text(0, tokens.all.length), `REFRESH MATERIALIZED VIEW ${names.join()}`];
    await redefineView(home, names.join(), await definitionFor(run, query));
  }
  // One server runs the query as the view's owner, whose rights and row security decide what it holds.
  const setRole = (name: string): Promise<unknown> =>
    runner.run(session, { ...job.request, text: `SET LOCAL role = ${pg.escapeLiteral(name)}`, options: undefined });
  if (owner) await setRole(owner);
  const { result } = await fill(run, runner, query, refresh);
  if (owner) await setRole(role ?? 'none');
  return result;
}

async function fill(
  run: DdlRun,
  runner: Runner,
  query: string,
  refresh: string,
): Promise<{ result: pg.QueryResult; count: number }> {
  const { attempt, home } = run;
  const { rows } = await readText(attempt.session, attempt.job, runner, { text: query, values: undefined });
  await home.rows(SET_ROWS_SQL, [JSON.stringify(rows)]);
  const result = await runAtHome(run, refresh);
  await home.rows(SET_ROWS_SQL, ['']);
  return { result, count: rows.length };
}

async function definitionFor({ home }: DdlRun, query: string): Promise<string> {
  const wire = new Wire(home.shard, home.lease.connection, () => undefined);
  try {
    const { fields } = await wire.describe({ sql: query });
    const columns = await describeColumns(wire, { sql: query }, fields, true);
    const restores = columns.flatMap(({ restore }) => restore ?? []);
    // The server refuses a column of a pseudo-type, in its own words.
    return restores.length < columns.length ? query : storedDefinition(query, restores);
  } finally {
    await wire.close();
  }
}
