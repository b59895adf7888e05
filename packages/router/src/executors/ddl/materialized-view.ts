import {
  cutViewDefinition,
  queryOfDefinition,
  storedDefinition,
  unsupported,
  unwrap,
  VIEW_ROWS_SETTING,
} from '@pgyard/planner';
import pg from 'pg';
import { commandResult } from '../../driver/results';
import { Wire } from '../../driver/wire';
import { readText } from '../attempt/read-text';
import type { Runner } from '../attempt/runner';
import { describeColumns } from '../scatter/description';
import { runAtHome, type DdlRun } from './ddl-run';
import { quoted } from './resolve-names';

const OID_SQL = 'select pg_catalog.to_regclass($1)::pg_catalog.oid';
const VIEW_SQL = `select pg_catalog.pg_get_viewdef(oid), nullif(pg_catalog.pg_get_userbyid(relowner), current_user),
    pg_catalog.current_setting('role')
  from pg_catalog.pg_class where oid = pg_catalog.to_regclass($1) and relkind = 'm'`;
// LOCK takes no materialized view. Without a lock, the refresh that read first could write last.
const LOCK_SQL = `select pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext('${VIEW_ROWS_SETTING}'),
  pg_catalog.to_regclass($1)::pg_catalog.oid::pg_catalog.int4)`;
const SET_ROWS_SQL = `select pg_catalog.set_config('${VIEW_ROWS_SETTING}', $1, true) is null`;

/** Creates a materialized view of sharded tables, on the home shard. */
export async function createView(run: DdlRun, runner: Runner): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const { head, query } = cutViewDefinition(attempt.job.request.text);
  const names = plan.names.subjects.map(quoted);
  const before = await home.value(OID_SQL, names);
  const created = await runAtHome(run, `${head} ${await definitionFor(run, query)} WITH NO DATA`);
  const { into, if_not_exists: mayExist } = unwrap(plan.tree, 'CreateTableAsStmt') ?? {};
  const isNew = (await home.value(OID_SQL, names)) !== before;
  if (into?.skipData || (!isNew && mayExist)) return created;
  if (!isNew) throw unsupported('another relation of that name hides the new one.', 'put the schema before its name.');
  const { count } = await fill(run, runner, query, `REFRESH MATERIALIZED VIEW ${names.join()}`);
  return commandResult('SELECT', count);
}

export async function refreshView(run: DdlRun, runner: Runner): Promise<pg.QueryResult> {
  const { plan, attempt, home } = run;
  const { session, job } = attempt;
  if (unwrap(plan.tree, 'RefreshMatViewStmt')?.skipData) return runAtHome(run);
  const names = plan.names.subjects.map(quoted);
  const [definition, owner, role] = (await home.rows(VIEW_SQL, names))[0] ?? [];
  const query = definition ? queryOfDefinition(definition) : undefined;
  if (query === undefined) {
    if (definition) await checkReadsHome(run, runner, definition);
    return runAtHome(run);
  }
  await home.rows(LOCK_SQL, names);
  // One server runs the query as the view's owner, whose rights and row security decide what it holds.
  const setRole = (name: string): Promise<unknown> =>
    runner.run(session, { ...job.request, text: `SET LOCAL role = ${pg.escapeLiteral(name)}`, options: undefined });
  if (owner) await setRole(owner);
  const { result } = await fill(run, runner, query, job.request.text);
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

async function checkReadsHome({ attempt }: DdlRun, runner: Runner, text: string): Promise<void> {
  const { plan } = await runner.plan(attempt.session, { ...attempt.job.request, text });
  if (plan.kind === 'anywhere' || (plan.kind === 'single' && plan.shard === attempt.home)) return;
  throw unsupported(
    "this materialized view was made before its tables were sharded, or not through the pool, so it would get only the home shard's rows.",
    'drop it, and create it again through the pool (docs/schema-changes.md#materialized-views).',
  );
}
