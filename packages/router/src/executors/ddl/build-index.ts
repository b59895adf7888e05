import { relationName, sqlOf } from '@pgyard/planner';
import { lacksShardKey, unenforceableConstraints, UPGRADE_WAY_OUT } from '@pgyard/shard-map/internal';
import type { IndexStmt } from 'libpg-query';
import type pg from 'pg';
import { commandResult } from '../../driver/results';
import { serverError } from '../../driver/server-error';
import { runAtHome, type DdlRun } from './ddl-run';
import { reportConstraints } from './report-constraints';
import { isListed, quoted, type Resolved } from './resolve-names';
import type { Site } from './site';

interface Index {
  readonly name: string;
  readonly sql: string;
  readonly valid: boolean;
  /** Its definition without the names of the index and the table. */
  readonly shape: string;
}

const INDEXES_SQL = `
  select pg_catalog.to_json(array(
    select pg_catalog.json_build_object('name', relname, 'sql', indexrelid::pg_catalog.regclass::text, 'valid', indisvalid,
      'shape', indisunique || substring(pg_catalog.pg_get_indexdef(indexrelid) from ' USING .*'))
    from pg_catalog.pg_index join pg_catalog.pg_class c on c.oid = indexrelid where indrelid = wanted.oid))
  from pg_catalog.to_regclass($1) wanted(oid) where oid is not null`;

/** CREATE INDEX CONCURRENTLY. It does on each shard what an earlier attempt has left undone. */
export async function buildIndex(
  run: DdlRun,
  statement: IndexStmt,
  table: Resolved,
  others: readonly Site[],
): Promise<pg.QueryResult> {
  const { home } = run;
  const tableName = quoted(relationName(statement.relation ?? {}));
  const indexesOn = async (site: Site): Promise<Index[] | undefined> =>
    (JSON.parse((await site.value(INDEXES_SQL, [tableName])) ?? 'null') as Index[] | null) ?? undefined;
  const found = new Map<Site, Index[]>();
  for (const site of [home, ...others]) {
    const indexes = await indexesOn(site);
    if (indexes || isListed(table)) found.set(site, indexes ?? []);
  }
  const isDone = (name: string): boolean =>
    [...found.values()].every((indexes) => indexes.some((index) => index.name === name && index.valid));
  if (statement.idxname !== undefined && isDone(statement.idxname)) return runAtHome(run);
  if (run.plan.map.format < 2) checkUniqueness(run, statement, table);

  const earlier = found.get(home) ?? [];
  let result = commandResult('CREATE INDEX');
  let index = earlier.find(({ name }) => name === statement.idxname);
  if (!index?.valid) {
    if (index) await drop(home, index);
    result = await runAtHome(run);
    const isNew = ({ name }: Index): boolean =>
      statement.idxname === undefined ? !earlier.some((old) => old.name === name) : name === statement.idxname;
    index = (await indexesOn(home))?.find(isNew);
    // IF NOT EXISTS has met another relation of that name.
    if (!index) return result;
    if (statement.idxname === undefined) index = await adoptTwin(home, index, earlier, isDone);
    if (statement.unique && run.plan.map.format >= 2) await checkBuilt(run, index, statement.relation?.relname ?? '');
  }

  const { name, shape } = index;
  const sql = statement.idxname ? run.attempt.job.request.text : sqlOf({ IndexStmt: { ...statement, idxname: name } });
  for (const [site, indexes] of found) {
    const leftover = indexes.find((candidate) => candidate.name === name);
    if (site === home || leftover?.valid) continue;
    if (leftover) await drop(site, leftover);
    await (isListed(table) ? site.repeat(sql) : site.repeatIfPossible(sql));
    const built = (await indexesOn(site))?.find((candidate) => candidate.name === name);
    if (!built || built.shape === shape) continue;
    // The home shard's index of that name was no part of an earlier attempt at this statement.
    await drop(site, built);
    if (statement.if_not_exists) break;
    throw serverError('42P07', `relation "${name}" already exists`);
  }
  return result;
}

// An attempt at an index without a name is known only by its definition, which the server must first spell out.
async function adoptTwin(
  home: Site,
  built: Index,
  earlier: readonly Index[],
  isDone: (name: string) => boolean,
): Promise<Index> {
  const twin = earlier.find(({ name, shape }) => shape === built.shape && !isDone(name));
  if (!twin) return built;
  await drop(home, twin.valid ? built : twin);
  return twin.valid ? twin : built;
}

async function drop(site: Site, { sql }: Index): Promise<void> {
  await site.repeat(`drop index concurrently if exists ${sql}`);
}

/** Only the index itself tells whether it can be checked across shards. */
async function checkBuilt(run: DdlRun, index: Index, table: string): Promise<void> {
  const all = await unenforceableConstraints(run.home.db, run.plan.map, [table]);
  try {
    reportConstraints(
      run,
      all.filter(({ name }) => name === index.name),
    );
  } catch (error) {
    await drop(run.home, index);
    throw error;
  }
}

function checkUniqueness(run: DdlRun, statement: IndexStmt, { placement }: Resolved): void {
  const { unique, indexParams = [], idxname, relation } = statement;
  if (!unique || placement.kind !== 'sharded') return;
  if (indexParams.some((column) => 'IndexElem' in column && column.IndexElem.name === placement.key)) return;
  const what = idxname === undefined ? 'this unique index' : `the unique index "${idxname}"`;
  reportConstraints(run, [
    { kind: 'unique', ...lacksShardKey(what, relation?.relname ?? '', placement.key), wayOut: UPGRADE_WAY_OUT },
  ]);
}
