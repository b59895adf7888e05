import { SqlBuilder } from '@pgyard/planner';
import { moveUnderWay, type ForeignKey } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { addSearch } from '../related/match-values';
import { parentMissing } from '../related/violations';
import { withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import type { Site } from './site';

const BATCH = 5000;

/** Looks for the parent of every row on all shards, and fails as a server's own validation would. */
export async function requireParents({ plan, home }: DdlRun, sites: readonly Site[], key: ForeignKey): Promise<void> {
  if (plan.map.document.move) throw moveUnderWay(`the foreign key "${key.name}" cannot be validated`);
  const { child, parent, isMatchFull } = key;
  const holding = ({ entry }: typeof child): readonly Site[] => (entry?.placement.kind === 'sharded' ? sites : [home]);
  const columns = child.columns.map((name) => `c.${pg.escapeIdentifier(name)}`);
  // Under MATCH FULL a row with only some NULLs is one whose parent cannot be found.
  const given = `pg_catalog.num_nulls(${columns.join(', ')}) ${isMatchFull ? `< ${columns.length}` : '= 0'}`;
  const texts = columns.map((column) => `pgyard.text_of(${column})`).join(', ');
  const distinct = `select distinct ${columns.join(', ')} from ${child.rows} c where ${given}`;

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
      if (rows[0]) throw parentMissing(key, rows[0]);
    }
    await site.rows('close pgyard_keys');
  };
  await withAllRows(sites, child.sql, () =>
    withAllRows(sites, parent.sql, async () => {
      for (const site of holding(child)) await check(site);
    }),
  );
}
