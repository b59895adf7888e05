import { isDeepStrictEqual } from 'node:util';
import { withClient } from '../support/yard';
import { relatedTables, RelationQueries } from './generate-relation-query';
import { Random } from './random';
import { outcomeOf, ShardsAndOne } from './shards-and-one';

const CASES = Number(process.env.PGYARD_CASES ?? 240);
const FIRST_SEED = Number(process.env.PGYARD_SEED ?? 1);
const CASES_FOR_EACH_SEED = 60;
const SETTINGS = ['', '-c TimeZone=Europe/Berlin -c DateStyle=German'];

let cluster: ShardsAndOne;
beforeAll(async () => void (cluster = await ShardsAndOne.start({}, true)));
afterEach(() => cluster.disconnect());
afterAll(() => cluster?.stop());

test(
  `shards answer ${CASES} generated queries for related rows as one server does`,
  async () => {
    const differences = [];
    let withRows = 0;
    for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES / CASES_FOR_EACH_SEED; seed++) {
      const random = new Random(seed);
      await cluster.load(relatedTables(random), { inMidMove: seed % 4 === 3 });
      const { pool, one } = await cluster.connect({ options: SETTINGS[seed % SETTINGS.length] });
      const queries = new RelationQueries(random);
      await withClient(pool, async (client) => {
        for (let index = 0; index < CASES_FOR_EACH_SEED; index++) {
          const query = queries.next();
          const expected = await outcomeOf(one, query);
          if (index % 3 === 0) await client.query('begin');
          const actual = await outcomeOf(client, query);
          if (index % 3 === 0) await client.query('rollback');
          if (expected.rowCount > 0) withRows++;
          if (!isDeepStrictEqual(actual, expected)) differences.push({ seed, ...query, actual, expected });
        }
      });
      await cluster.disconnect();
    }
    if (process.env.PGYARD_CASES) console.info(withRows, differences.length, JSON.stringify(differences.slice(0, 5)));
    expect(differences).toEqual([]);
    expect(withRows).toBeGreaterThan(CASES / 2);
  },
  CASES * 500,
);

describe('with 40 parents that have 50 children each', () => {
  const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);
  const parents = upTo(40).map((id) => ({ id, org: id % 10 }));
  beforeAll(() =>
    cluster.load({
      sql: ['p', 'home']
        .map((name) => `CREATE TABLE ${name} (id int, org int)`)
        .concat('CREATE TABLE c (id int, p_id int, shown bool)'),
      tables: { p: { key: 'org' }, c: { key: 'id' } },
      rows: { p: parents, home: parents, c: upTo(2000).map((id) => ({ id, p_id: (id % 40) + 1, shown: id % 2 })) },
    }),
  );

  const COUNT = 'SELECT count(*) FROM c WHERE c.p_id = p.id';
  test.each([
    [20, `SELECT id, (${COUNT}) FROM p WHERE org = 1`],
    [20, `SELECT id, (${COUNT}) FROM home p WHERE org = 1`],
    [20, `SELECT id, n FROM p, LATERAL (${COUNT} AND c.shown) l (n) WHERE org = 1`],
    [160, `SELECT id, (${COUNT}) FROM home p`],
    [30, `SELECT id, (${COUNT}) FROM p ORDER BY id LIMIT 2`],
    [
      30,
      'SELECT * FROM p LEFT JOIN LATERAL (SELECT id FROM c WHERE p_id = p.id ORDER BY id LIMIT 2) l ON true WHERE org = 1',
    ],
    [20, 'SELECT id FROM p WHERE org = 1 AND EXISTS (SELECT * FROM c WHERE c.p_id = p.id)'],
    [20, 'SELECT * FROM p LEFT JOIN (SELECT p_id, count(*) FROM c GROUP BY 1) n ON p_id = id WHERE org = 1'],
    [210, 'SELECT c.id FROM home JOIN c ON c.p_id = home.id WHERE org = 1'],
    [210, 'SELECT c.id FROM p JOIN c ON c.p_id = p.id WHERE org = 1 AND c.id > 0'],
  ])('gathers at most %i rows for %s', async (rows, text) => {
    const { pool, one } = await cluster.connect({ gatherLimit: { rows } });
    expect(await outcomeOf(pool, { text })).toEqual(await outcomeOf(one, { text }));
  });

  test('does not compute a subquery for a row that its guard leaves out', async () => {
    const { pool, one } = await cluster.connect();
    const text = 'SELECT CASE WHEN id <> 7 THEN (SELECT sum(100 / (p_id - 7)) FROM c WHERE c.p_id = p.id) END FROM p';
    expect(await outcomeOf(pool, { text })).toEqual({ ...(await outcomeOf(one, { text })), command: 'SELECT' });
  });

  test.each([
    ['many', 20_050, 1],
    ['large', 40, 500_000],
  ])('reads an unlisted table in place if its rows are too %s', async (_, rows, length) => {
    await cluster.everywhere(
      `DROP TABLE IF EXISTS big; CREATE TABLE big AS SELECT id, repeat('x', ${length}) FROM generate_series(${rows}, 1, -1) id`,
    );
    const { pool } = await cluster.connect({ gatherLimit: { rows: 2000, bytes: 100_000 } });
    const result = await pool.query('SELECT count(repeat)::int FROM big JOIN c ON c.p_id = big.id');
    expect(result.rows).toEqual([{ count: 2000 }]);
  });

  test('fetches an unlisted table that was too large again only once it is small', async () => {
    await cluster.everywhere(
      'DROP TABLE IF EXISTS big; CREATE TABLE big AS SELECT id, id n FROM generate_series(1, 20050) id',
    );
    const { pool } = await cluster.connect();
    const text = 'EXPLAIN (ANALYZE, FORMAT JSON) SELECT count(*) FROM big JOIN c ON c.p_id = big.id WHERE n < $1';
    const fetched = [];
    for (const bound of [30_000, 30_000, 5]) {
      const { Plans } = (await pool.query(text, [bound])).rows[0]['QUERY PLAN'][0].Plan;
      fetched.push(Plans.some(({ SQL }) => SQL.includes('pgyard_local')));
    }
    expect(fetched).toEqual([true, false, true]);
  });
});

describe('with joins that form a cycle', () => {
  const people = Array.from({ length: 200 }, (_, id) => ({ id, land: id % 7 === 0 ? null : id % 3 }));
  const sales = Array.from({ length: 300 }, (_, id) => ({ id, buyer: (id * 7) % 200, seller: (id * 11) % 190 }));
  beforeAll(() =>
    cluster.load({
      sql: ['buyer', 'seller']
        .map((name) => `CREATE TABLE ${name} (id int, land int)`)
        .concat('CREATE TABLE sale (id int, buyer int, seller int)'),
      tables: { buyer: { key: 'id' }, seller: { key: 'id' }, sale: { key: 'id' } },
      rows: { buyer: people, seller: people, sale: sales },
    }),
  );

  const LISTED = 'SELECT x.id FROM buyer b, seller s, sale x WHERE b.land = s.land AND b.id = x.buyer';
  const JOINED = 'SELECT x.id FROM buyer b JOIN seller s ON b.land = s.land JOIN sale x ON b.id = x.buyer';
  test.each([
    ['puts off', `${LISTED} AND s.id = x.seller`],
    ['puts off', `${JOINED} AND x.seller = s.id`],
    ['puts off', `SELECT b.land = s.land, now() IS NULL, ${LISTED.slice(7)} AND s.id = x.seller`],
    // Few rows, no cycle, no other way from one side to a single row of the other, and an outer join.
    ['keeps', `${LISTED} AND s.id = x.seller AND s.id < 5`],
    ['keeps', `${LISTED} AND x.id < 90`],
    ['keeps', `${LISTED} AND s.land = x.seller`],
    ['keeps', `${JOINED.replace('JOIN', 'FULL JOIN')} AND x.seller = s.id`],
  ])('%s the many-to-many join of %s', async (verdict, text) => {
    const { pool, one } = await cluster.connect();
    const sorted = { text: `${text} ORDER BY x.id` };
    const expected = await outcomeOf(one, sorted);
    expect(expected.rowCount).toBeGreaterThan(0);
    expect(await outcomeOf(pool, sorted)).toEqual(expected);
    const { rows } = await pool.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${sorted.text}`);
    const { SQL } = rows[0]['QUERY PLAN'][0].Plan.Plans.at(-1);
    expect(SQL.match(/CASE WHEN .*? END/g)).toEqual(verdict === 'keeps' ? null : [expect.stringContaining('land')]);
  });
});
