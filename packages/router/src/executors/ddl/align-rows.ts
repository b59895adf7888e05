import { unsupported } from '@pgyard/planner';
import type { ListedColumn, ListedTable } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { NULL_ELEMENT } from '../scatter/null-elements';
import type { Site, Sites } from './site';

const BATCH_ROWS = 5000;

const DRAW_SQL = `
  select first, pg_catalog.setval(seqrelid, first + ($2::int8 - 1) * seqincrement) from (
    select seqrelid, seqincrement, pg_catalog.nextval(seqrelid) first from pg_catalog.pg_sequence
    where seqrelid = $1::pg_catalog.regclass offset 0) drawn`;

/** Each shard has numbered its rows of a new serial column from the start. Gives them the home shard's next numbers. */
export async function renumberRows([home, ...others]: Sites, table: ListedTable, column: ListedColumn): Promise<void> {
  const sequence = await home.value('select pg_catalog.pg_get_serial_sequence($1, $2)', [table.sql, column.name]);
  if (sequence === undefined) return;
  const name = pg.escapeIdentifier(column.name);
  for (const site of others) {
    const count = await site.value(`select pg_catalog.count(*) from ${table.sql}`);
    if (count === '0') continue;
    const startSql = 'select seqstart from pg_catalog.pg_sequence where seqrelid = $1::pg_catalog.regclass';
    const [first, start] = [await home.value(DRAW_SQL, [sequence, count]), await site.value(startSql, [sequence])];
    // Unlike an UPDATE, this fires no triggers.
    const offset = BigInt(first ?? 0) - BigInt(start ?? 0);
    await site.repeat(`alter table ${table.sql} alter ${name} type ${column.typeSql} using ${name} + ${offset}`);
  }
}

/** Each shard has computed these columns of a reference table for itself. Gives every copy the home shard's values. */
export async function alignCopies(
  [home, ...others]: Sites,
  table: ListedTable,
  columns: readonly ListedColumn[],
): Promise<void> {
  if (others.length === 0) return;
  const digestSql = `
    select pg_catalog.sum(pg_catalog.hashtextextended(row(t.*)::text collate "C", 0)) from ${table.sql} t`;
  const wanted = await home.value(digestSql);
  const differing: Site[] = [];
  for (const site of others) if ((await site.value(digestSql)) !== wanted) differing.push(site);
  if (differing.length === 0) return;
  const { primaryKey } = table;
  if (primaryKey.length === 0 || columns.some((column) => column.alwaysIdentity || primaryKey.includes(column.name))) {
    throw unsupported(
      `this statement would give the copies of the reference table "${table.name}" different values.`,
      'add the column without a default, fill it with UPDATE, and then set the default.',
    );
  }
  const pairs = (names: readonly string[], prefix: string): string[] =>
    names.map(pg.escapeIdentifier).map((name) => `${prefix}${name} = (given.copy).${name}`);
  const stored = columns.filter(({ generated }) => !generated).map(({ name }) => name);
  const updateSql = `update ${table.sql} t set ${pairs(stored, '').join(', ')}
    from (select line::${table.sql} as copy from pg_catalog.unnest($1::text[]) line offset 0) given
    where ${pairs(primaryKey, 't.').join(' and ')}`;
  const losesNulls = (await home.value('show array_nulls')) === 'off';
  await home.rows(`declare pgyard_copies no scroll cursor for select row(t.*)::text from ${table.sql} t`);
  for (;;) {
    const batch = await home.rows(`fetch ${BATCH_ROWS} from pgyard_copies`);
    if (batch.length === 0) break;
    if (losesNulls && batch.some(([line]) => NULL_ELEMENT.test(line ?? ''))) {
      throw unsupported(
        `this statement carries rows of "${table.name}" between servers, where array_nulls = off would turn a NULL element into text.`,
        'turn array_nulls on.',
      );
    }
    for (const site of differing) await site.repeat(updateSql, [batch.flat()]);
  }
  await home.rows('close pgyard_copies');
}
