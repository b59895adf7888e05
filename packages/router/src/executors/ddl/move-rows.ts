import { YardError } from '@pgyard/errors';
import { unsupported } from '@pgyard/planner';
import type { ListedTable } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { Site, Sites } from './site';

const BATCH_ROWS = 1000;
const TREE = `(select $1::pg_catalog.regclass::pg_catalog.oid union select relid from pg_catalog.pg_partition_tree($1::pg_catalog.regclass))`;
const TRIGGERS_SQL = `
  select pg_catalog.format('alter table only %s disable trigger %I', tgrelid::pg_catalog.regclass, tgname),
    pg_catalog.format('alter table only %s enable %s trigger %I', tgrelid::pg_catalog.regclass,
      case tgenabled when 'A' then 'always' when 'R' then 'replica' end, tgname)
  from pg_catalog.pg_trigger where tgrelid in ${TREE} and not tgisinternal and tgenabled <> 'D'`;
const IS_UNUSUAL_SQL = `
  select exists (select from pg_catalog.pg_rewrite where ev_class in ${TREE})
    or exists (select from pg_catalog.pg_inherits where inhparent in ${TREE} and inhrelid not in ${TREE})`;

/**
 * Takes from `sources` the rows that belong on other shards, and stores them there. No trigger fires, since to the
 * application they stay as they are. The table must be locked, and its foreign keys' actions turned off.
 */
export async function moveRows(
  sites: Sites,
  sources: readonly Site[],
  table: ListedTable,
  belongs: (site: Site) => string,
): Promise<void> {
  if ((await sites[0].value(IS_UNUSUAL_SQL, [table.sql])) === 't') {
    throw unsupported(
      `this statement places "${table.name}", and its rows cannot go to their shards: it has rules, or tables that inherit from it.`,
      'copy the rows to another table, empty this one, and insert them again after this statement.',
    );
  }
  const restores: (readonly [Site, string])[] = [];
  for (const site of sites) {
    for (const [disable, enable] of await site.rows(TRIGGERS_SQL, [table.sql])) {
      await site.repeat(disable ?? '');
      restores.push([site, enable ?? '']);
    }
    // The rows travel as text, which must be read as it was written.
    const [[arrayNulls] = []] = await site.rows('show array_nulls');
    if (arrayNulls === 'off') restores.push([site, 'set local array_nulls = off']);
    await site.rows('set local array_nulls = on');
  }
  for (const source of sources) await moveFrom(source, sites, table, belongs);
  for (const [site, sql] of restores) await site.repeat(sql);
}

async function moveFrom(
  source: Site,
  sites: Sites,
  table: ListedTable,
  belongs: (site: Site) => string,
): Promise<void> {
  const columns = table.columns.flatMap(({ name, generated }) => (generated ? [] : pg.escapeIdentifier(name))).join();
  const insertSql = (site: Site): string => `insert into ${table.sql} (${columns}) overriding system value
    select ${columns} from (
      select (whole).* from (select line::${table.sql} as whole from pg_catalog.unnest($1::pg_catalog.text[]) line offset 0) given
    ) c where ${belongs(site)}`;
  const leaving = `from ${table.sql} c where not ${belongs(source)}`;
  let stored = 0;
  await source.rows(`declare pgyard_leaving no scroll cursor for select pgyard.text_of(c.*) ${leaving}`);
  for (let count = BATCH_ROWS; count === BATCH_ROWS;) {
    const batch = (await source.rows(`fetch ${BATCH_ROWS} from pgyard_leaving`)).flat();
    count = batch.length;
    for (const site of sites.filter((one) => one !== source))
      stored += (await site.repeat(insertSql(site), [batch])).rowCount ?? 0;
  }
  await source.rows('close pgyard_leaving');
  if ((await source.repeat(`delete ${leaving}`)).rowCount === stored) return;
  throw new YardError(
    'PGYARD_KEY_UNOWNED',
    `this statement places "${table.name}", and would leave some of its rows with a key that no shard owns.`,
    'give every row a key that its distribution covers, or add a range or an entry to that.',
  );
}
