import type { Pool } from '@pgyard/router';
import { isDeepStrictEqual } from 'node:util';
import { HUNG, modesFor, unlessHung, type Mode } from '../support/modes';
import { withClient } from '../support/yard';
import type { Features } from './generate-from-item';
import { generateQuery, generateView } from './generate-query';
import { generateSchema } from './generate-schema';
import { Random } from './random';
import { outcomeOf, ShardsAndOne, type Case } from './shards-and-one';

const CASES = Number(process.env.PGYARD_CASES ?? 400);
const FIRST_SEED = Number(process.env.PGYARD_SEED ?? 1);
const CASES_FOR_EACH_SCHEMA = 100;

const SETTINGS = [
  '',
  '-c TimeZone=Europe/Berlin',
  '-c TimeZone=Asia/Kolkata -c DateStyle=SQL,DMY -c extra_float_digits=-12',
];

let servers: ShardsAndOne, databases: ShardsAndOne, features: Features;
beforeAll(async () => {
  [servers, databases] = await Promise.all([ShardsAndOne.start(), ShardsAndOne.start({}, true)]);
  features = await servers.features();
});
afterAll(() => Promise.all([servers?.stop(), databases?.stop()]));

async function loadSchema(random: Random) {
  const { dataset, tables } = generateSchema(random);
  await Promise.all([servers.load(dataset), databases.load(dataset)]);
  for (const name of ['v1', 'v2']) {
    const view = generateView(random, tables, features, name);
    // A view that one server cannot read whole, for a FULL JOIN that it cannot plan, fails in every gather.
    const made = await Promise.allSettled(
      [servers, databases].map((cluster) => cluster.everywhere(`${view.sql}; EXPLAIN TABLE ${name}`)),
    );
    if (made.every(({ status }) => status === 'fulfilled')) tables.push(view.table);
  }
  return tables;
}

async function outcomeIn({ before, after }: Mode, pool: Pool, query: Case) {
  if (before.length === 0) return outcomeOf(pool, query);
  return withClient(pool, async (client) => {
    for (const text of before) await client.query(text);
    const outcome = await outcomeOf(client, query);
    for (const text of outcome.error ? ['rollback'] : after) await client.query(text);
    return outcome;
  });
}

async function outcomeRemembering(pool: Pool, column: string, query: Case) {
  await pool.query(`SELECT id FROM ${column.split('.')[1]}`);
  return outcomeOf(pool, query);
}

test(
  `shards answer ${CASES} generated queries as one server does`,
  async () => {
    const differences = [];
    const plans = ['single', 'by id', 'tier 1', 'tier 2', 'tier 3'];
    const tally = Object.fromEntries(['runs', ...plans, 'with rows', 'invalid', 'hung'].map((name) => [name, 0]));

    for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES / CASES_FOR_EACH_SCHEMA; seed++) {
      const random = new Random(seed);
      const tables = await loadSchema(random);
      const options = SETTINGS[seed % SETTINGS.length];
      const { pool: explaining, one } = await servers.connect({ options });
      // A pool for each mode, since what an earlier run has left in a cache can hide a fault.
      const pools = new Map<Mode, Pool>();

      for (let index = 0; index < CASES_FOR_EACH_SCHEMA; index++) {
        const query = generateQuery(random, tables, features);
        // On one server too, the type modifiers after these depend on the plan.
        query.modifiers = !/EXCEPT|INTERSECT/.test(query.text);
        const expected = await outcomeOf(one, query);
        let isSame = true;
        for (const mode of modesFor(index)) {
          const pool = pools.get(mode) ?? (mode.onOneServer ? databases : servers).newPool({ options, max: mode.max });
          const actual = await unlessHung(outcomeIn(mode, pool, query));
          pools.delete(mode);
          if (actual === HUNG) tally.hung++;
          else if (mode.newPool) await pool.end();
          else pools.set(mode, pool);
          tally.runs++;
          if (isDeepStrictEqual(actual, expected)) continue;
          isSame = false;
          differences.push({ seed, mode: mode.name, ...query, actual, expected });
        }
        if (expected.error) tally.invalid++;
        else if (isSame) {
          const plan = await explaining.explain(query.text, query.values);
          tally[plan.byId ? 'by id' : plan.tier ? `tier ${plan.tier}` : plan.kind]++;
          const actual = plan.byId ? await outcomeRemembering(explaining, plan.byId.column, query) : expected;
          if (!isDeepStrictEqual(actual, expected))
            differences.push({ seed, mode: 'rows seen lately', ...query, actual, expected });
          if (expected.rowCount > 0) tally['with rows']++;
        }
      }
      await Promise.all([servers.disconnect(), ...[...pools.values()].map((pool) => pool.end())]);
    }

    if (process.env.PGYARD_CASES)
      console.info({ ...tally, different: differences.length }, JSON.stringify(differences));
    expect(differences).toEqual([]);
    // The generator must go on reaching every tier, with queries that are valid and find rows.
    for (const kind of plans) expect(tally[kind]).toBeGreaterThan(CASES / 25);
    expect(tally['with rows']).toBeGreaterThan(CASES / 3);
    expect(tally.invalid).toBeLessThan(CASES / 20);
  },
  CASES * modesFor(0).length * 500,
);
