import { compareRows, describeOutcomes, outcomeOf, rowCondition } from './compare.mjs';
import { tablesBelow } from './read-schema.mjs';

const TENANTS = 6;
const ROWS_OF_A_PARENT = 2;

/** Deletes tenants, and rows of each table that another points to. Each is compared and rolled back, but the last. */
export async function checkDeletes(site, { tables }, plan) {
  const tenant = tables.find(({ label }) => label === plan.tenant.table);
  const parents = tables.filter(
    (table) => table !== tenant && tables.some(({ keys }) => keys.some(({ parent }) => parent === table)),
  );
  const cases = [];
  for (const table of [...parents, tenant]) {
    const { rows } = await site.oracle.query(`SELECT * FROM ${table.sql} t ORDER BY md5(t::text) LIMIT $1`, [
      table === tenant ? TENANTS : ROWS_OF_A_PARENT,
    ]);
    for (const row of rows) {
      const values = [];
      const statement = { text: `DELETE FROM ${table.sql} WHERE ${rowCondition(table, row, values)}`, values };
      cases.push({ statement, affected: tablesBelow(table, tables) });
    }
  }
  const problems = [];
  let failing = 0;
  for (const one of cases) {
    const { wanted, found } = await compareDelete(site, one, one === cases.at(-1) ? 'COMMIT' : 'ROLLBACK');
    if (wanted.error) failing++;
    problems.push(...found);
  }
  return { problems, note: `${cases.length} deletes, of which ${failing} fail on one server` };
}

async function compareDelete({ oracle, pool }, { statement, affected }, end) {
  const clients = await Promise.all([oracle.connect(), pool.connect()]);
  try {
    const [wanted, got] = await Promise.all(clients.map((client) => outcomeOf(deleteOn(client, statement))));
    if (wanted.text !== got.text) return { wanted, found: [describeOutcomes(statement, wanted, got)] };
    const found = wanted.error ? [] : await compareRows(...clients, affected, true);
    if (found.length === 0) await Promise.all(clients.map((client) => client.query(end)));
    return {
      wanted,
      found: found.map((problem) => `after ${statement.text} ${JSON.stringify(statement.values)}, ${problem}`),
    };
  } finally {
    await Promise.all(clients.map((client) => client.query('ROLLBACK').finally(() => client.release())));
  }
}

async function deleteOn(client, statement) {
  await client.query('BEGIN');
  const result = await client.query(statement);
  await client.query('SET CONSTRAINTS ALL IMMEDIATE');
  return result;
}
