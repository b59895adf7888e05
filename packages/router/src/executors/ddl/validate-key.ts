import { SqlBuilder } from '@pgyard/planner';
import { matchSql, moveUnderWay, type ForeignKey } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { addSearch } from '../related/match-values';
import { keyCrosses, parentMissing } from '../related/violations';
import { withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import type { Site } from './site';

const BATCH = 5000;

/** Looks for the parent of every row on all shards, and fails as a server's own validation would. */
export function requireParents(run: DdlRun, sites: readonly Site[], key: ForeignKey): Promise<void> {
  // Under MATCH FULL a row with only some NULLs is one whose parent cannot be found.
  const given = `${nullsSql(key)} ${key.isMatchFull ? `< ${key.child.columns.length}` : '= 0'}`;
  return seekParents(run, sites, key, given, ([missing]) => {
    if (missing) throw parentMissing(key, missing);
  });
}

/** For a key that each shard is to enforce by itself. Its actions would miss a row whose parent is on another shard. */
export function refuseParentsElsewhere(run: DdlRun, sites: readonly Site[], key: ForeignKey): Promise<void> {
  const here = `select from ${key.parent.rows} p where ${matchSql(key, 'c', key.child.columns)}`;
  return seekParents(run, sites, key, `${nullsSql(key)} = 0 and not exists (${here})`, (missing, sought) => {
    const { name, child, parent } = key;
    if (missing.length < sought)
      throw keyCrosses({ name, listedAs: child.columns.at(-1) ?? name }, child.name, parent.name);
  });
}

function columnsSql({ child }: ForeignKey): string[] {
  return child.columns.map((name) => `c.${pg.escapeIdentifier(name)}`);
}

function nullsSql(key: ForeignKey): string {
  return `pg_catalog.num_nulls(${columnsSql(key).join(', ')})`;
}

/** Takes the values of the rows `c` that meet a condition in batches, and tells `judge` which have no parent anywhere. */
async function seekParents(
  { plan, home }: DdlRun,
  sites: readonly Site[],
  key: ForeignKey,
  condition: string,
  judge: (missing: TextRows, sought: number) => void,
): Promise<void> {
  if (plan.map.document.move) throw moveUnderWay(`the foreign key "${key.name}" cannot be validated`);
  const { child, parent } = key;
  const holding = ({ entry }: typeof child): readonly Site[] => (entry?.placement.kind === 'sharded' ? sites : [home]);
  const columns = columnsSql(key);
  const texts = columns.map((column) => `pgyard.text_of(${column})`).join(', ');
  const distinct = `select distinct ${columns.join(', ')} from ${child.rows} c where ${condition}`;

  const check = async (site: Site): Promise<void> => {
    await site.rows(`declare pgyard_keys no scroll cursor for select ${texts} from (${distinct}) c`);
    for (let count = BATCH; count === BATCH;) {
      let rows = await site.rows(`fetch ${BATCH} from pgyard_keys`);
      count = rows.length;
      for (const other of holding(parent)) {
        if (rows.length === 0) break;
        const wanted = { columns: parent.columns, typesSql: child.typesSql, rows };
        const { text, values } = addSearch(new SqlBuilder(), `${parent.rows} t`, wanted);
        const found = new Set((await other.rows(text, values)).map(([place]) => Number(place)));
        rows = rows.filter((_, place) => !found.has(place));
      }
      judge(rows, count);
    }
    await site.rows('close pgyard_keys');
  };
  await withAllRows(sites, child.sql, () =>
    withAllRows(sites, parent.sql, async () => {
      for (const site of holding(child)) await check(site);
    }),
  );
}
