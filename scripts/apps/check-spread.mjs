import pg from 'pg';

import { difference, rowsOf } from './compare.mjs';
import { tablesBelow } from './read-schema.mjs';

/** A table with fewer tenants or parents than this could be on one shard by chance. */
const ENOUGH_TO_SPREAD = 10;

/** Asks the shards themselves, so that a fault in the pool's reads cannot hide one in a move. */
export async function checkPlaces({ oracle, shards }, { tables }, plan, afterWrites) {
  const problems = [];
  for (const table of tables) {
    const { placed } = plan.tables.find((planned) => planned.table === table.label) ?? {};
    if (!placed) continue;
    const wanted = await rowsOf(oracle, table, afterWrites);
    const held = await Promise.all([...shards.values()].map((shard) => rowsOf(shard, table, afterWrites)));
    const problem = (placed === 'reference' ? held : [held.flat()]).map((got) => difference(wanted, got)).find(Boolean);
    if (problem) problems.push(`${table.label} on the shards: ${problem}`);
  }
  return problems;
}

/** Each table that a tenant owns, by a foreign key or by a column's name, must have rows on several shards. */
export async function checkSpread({ oracle, shards }, { tables }, { tenant: { table: label, key } }) {
  const tenant = tables.find((table) => table.label === label);
  const isRequired = ({ columns }, child) =>
    child.columns.every(({ name, isNullable }) => !isNullable || !columns.includes(name));
  const owns = (link, child) => link.cascades || isRequired(link, child);
  const owned = tablesBelow(tenant, tables, owns);
  const name = (key === 'id' ? `${tenant.name.replace(/s$/, '')}_id` : key).toLowerCase().replaceAll('_', '');
  const problems = [];
  let spread = 0;
  for (const table of tables) {
    const named = table.columns.find((column) => column.name.toLowerCase().replaceAll('_', '') === name)?.name;
    const link = table.keys.find((one) => owned.includes(one.parent) && owns(one, table));
    const column = table === tenant ? key : (named ?? link?.columns[0]);
    if (column === undefined) continue;
    const held = await Promise.all(
      [...shards.values()].map((shard) => shard.query(`SELECT count(*) FROM ${table.sql}`)),
    );
    const counts = held.map(({ rows }) => Number(rows[0].count));
    const { rows } = await oracle.query(
      `SELECT count(*), count(DISTINCT ${pg.escapeIdentifier(column)}) AS owners FROM ${table.sql}`,
    );
    if (Math.max(...counts) < Number(rows[0].count)) spread++;
    else if (Number(rows[0].owners) >= ENOUGH_TO_SPREAD)
      problems.push(`${table.label} is not spread: ${counts.join(' + ')} rows`);
  }
  return { problems: spread > 0 ? problems : ['no table is spread', ...problems], note: `${spread} tables` };
}
