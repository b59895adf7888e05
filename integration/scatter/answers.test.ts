import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import refusals from './refusals.json';
import { AS_TEXT, outcomeOf, SHARDS, ShardsAndOne } from './shards-and-one';
import { SHOP } from './shop';

let servers, pool, one;
beforeAll(async () => {
  servers = await ShardsAndOne.start();
  await servers.load(SHOP);
  await servers.everywhere(`
    CREATE ROLE clerk LOGIN PASSWORD 'clerk';
    GRANT USAGE ON SCHEMA public TO clerk;
    GRANT SELECT ON tenant, line, o, own_totals, owners_rows TO clerk;
    GRANT SELECT (tenant, amt) ON guarded TO clerk`);
  for (const name of SHARDS) {
    await servers.cluster
      .node(name)
      .query('GRANT USAGE ON SCHEMA pgyard TO clerk; GRANT SELECT ON ALL TABLES IN SCHEMA pgyard TO clerk');
  }
  ({ pool, one } = await servers.connect());
});
afterAll(() => servers?.stop());

async function expectSame(clients, text: string, values?: unknown[]) {
  const expected = await outcomeOf(clients.one, { text, values });
  expect(await outcomeOf(clients.pool, { text, values })).toEqual(expected);
  return expected;
}

const statements = readFileSync(join(__dirname, 'answers.sql'), 'utf8')
  .split('\n')
  .filter((line) => line !== '' && !line.startsWith('--'));

describe.each([
  ['usual settings', '-c TimeZone=Europe/Berlin'],
  [
    'settings that print values inexactly',
    '-c TimeZone=Asia/Kolkata -c DateStyle=SQL,YMD -c extra_float_digits=-12 -c IntervalStyle=sql_standard',
  ],
])('under %s, shards answer as one server does', (_name, options) => {
  let clients;
  beforeAll(async () => {
    clients = await servers.connect({ options });
  });

  test.each(statements)('%s', async (line) => {
    const [text, values] = line.split(' -- ');
    expect(await expectSame(clients, text, values && JSON.parse(values))).not.toHaveProperty('error');
  });
});

describe('under array_nulls = off', () => {
  let clients;
  beforeAll(async () => {
    clients = await servers.connect({ options: '-c array_nulls=off' });
  });

  test.each([
    'select name from o order by name',
    'select name, sum(amt), avg(amt) from o group by 1 order by 1',
    'select o.id, amt, name, tags from o join line l on l.id = o.id order by 1',
    'select id, (select array_agg(name order by id) from o where o.item = l.id) from line l order by 1',
    `select (array['NULL', '~0', '~1', '', null])[id % 5 + 1], rank() over (order by id) from o order by id`,
    `select '{NULL}'::text[], big, rank() over (order by id) from odd order by id`,
  ])('NULL stays NULL: %s', async (text) => {
    expect(await expectSame(clients, text)).not.toHaveProperty('error');
  });

  test('a setting is reset on every shard', async () => {
    const { pool } = await servers.connect({ options: '-c array_nulls=off', max: 1 });
    const client = await pool.connect();
    const read = `select distinct current_setting('work_mem') from o`;
    try {
      const { rows } = await client.query(read);
      for (const text of [`set work_mem = '77MB'`, read, 'discard all']) await client.query(text);
      expect((await client.query(read)).rows).toEqual(rows);
    } finally {
      client.release();
    }
  });

  test('a join can be explained', async () => {
    const { command } = await clients.pool.query('explain select 1 from o join line l on l.id = o.id where amt > 1');
    expect(command).toBe('EXPLAIN');
  });

  test.each(['select moods from odd order by 1', 'select moods, rank() over (order by id) from odd'])(
    'an array with a NULL element is not sent back to a server: %s',
    async (text) => {
      await expect(clients.pool.query(text)).rejects.toMatchObject({
        code: 'PGYARD_UNSUPPORTED',
        message: expect.stringContaining('array_nulls'),
      });
    },
  );
});

describe('results', () => {
  const each = [
    'select id, name, name, m, tags, at from o order by id',
    'select m, count(*), max(at) from o group by m order by m',
    'select o.*, l.* from o join line l on l.o = o.id order by o.id, l.id',
  ];

  test.each(each)('have the shape that pg gives them: %s', async (text) => {
    const { fields } = await servers.cluster.node('a').query(text);
    const types = { getTypeParser: (oid) => (oid === 23 ? (value) => `int ${value}` : pg.types.getTypeParser(oid)) };
    for (const config of [{}, { rowMode: 'array' }, { types }]) {
      const [actual, expected] = [await pool.query({ text, ...config }), await one.query({ text, ...config })];
      expect(actual).toBeInstanceOf(pg.Result);
      expect(Object.keys(actual)).toEqual(Object.keys(expected));
      expect(actual).toMatchObject({ rows: expected.rows, rowCount: expected.rowCount, command: 'SELECT', oid: null });
      expect(actual.fields).toStrictEqual(fields);
    }
  });

  test("give the home shard's type OIDs where it holds none of the rows", async () => {
    const text = `select 'ok'::mood from event where n between 10 and 29`;
    const oidOn = async (client) => (await client.query(text)).fields[0].dataTypeID;
    expect(await oidOn(servers.cluster.node('b'))).not.toBe(await oidOn(servers.cluster.node('a')));
    expect(await oidOn(pool)).toBe(await oidOn(servers.cluster.node('a')));
  });

  test.each(['select id from o where id > $1 order by id', 'select count(*)::int from o where id > $1'])(
    'can be binary: %s',
    async (text) => {
      const config = { text, values: [50], binary: true };
      const [actual, expected] = [await pool.query(config), await one.query(config)];
      expect(actual.rows).toEqual(expected.rows);
      expect(actual.fields[0].format).toBe(expected.fields[0].format);
    },
  );

  test('follow a change of a column that the pool has not seen', async () => {
    await servers.everywhere('CREATE VIEW changing AS SELECT id, amt FROM o');
    const texts = ['select * from changing ORDER BY id', 'select amt, rank() over (order by id) from changing'];
    for (const text of texts) await expectSame({ pool, one }, text);
    await servers.everywhere(
      'DROP VIEW changing; CREATE VIEW changing AS SELECT id, (amt / 7)::numeric(10,5) amt FROM o',
    );
    for (const text of texts) expect(await expectSame({ pool, one }, text)).not.toHaveProperty('error');
  });

  test('are refused where shards disagree about the columns', async () => {
    await servers.everywhere('CREATE VIEW uneven AS SELECT id FROM o');
    await servers.cluster.node('c').query('CREATE OR REPLACE VIEW uneven AS SELECT id, amt FROM o');
    await expect(pool.query('select * from uneven')).rejects.toMatchObject({
      code: 'PGYARD_SCHEMA_CHANGED',
      message: expect.stringContaining('shard "c"'),
    });
  });
});

test.each([
  ['select nothing, count(*) from o', undefined],
  ['select name, count(*) from o', undefined],
  ['select id from o, missing', undefined],
  ['select id from o where tenant = $1', ['abc']],
  ['select count(*) from o where id = $2', [1, 2]],
  ['select count(*) from o where id = $1', [1, 2]],
  ['select id from o order by id limit -1', undefined],
  ['select id from o order by id offset $1', [-1]],
  ['select sum(1 / (id - 7)) from o', undefined],
  ['select (select id from o)', undefined],
])("a wrong statement gets the server's own error: %s", async (text, values) => {
  expect(await expectSame({ pool, one }, text, values)).toHaveProperty('error');
});

describe('rights', () => {
  let clerk;
  beforeAll(async () => {
    clerk = await servers.connect({ user: 'clerk', password: 'clerk', options: '-c app.region=r1' });
  });

  test.each([
    'select tenant, amt from guarded',
    'select sum(amt), count(*) from guarded',
    'select g.amt, line.id from guarded g join line on line.id = g.amt',
    'select * from own_totals',
    'select secret, line.id from owners_rows r join line on line.id = r.tenant',
  ])('row security and column privileges give the same rows: %s', async (text) => {
    expect((await expectSame(clerk, text)).rowCount).toBeGreaterThan(0);
  });

  test.each([
    'select max(secret) from guarded',
    'select * from by_name',
    'select amt from guarded, line where secret = note',
  ])('what a role may not read stays closed: %s', async (text) => {
    expect((await expectSame(clerk, text)).error).toMatch(/^42501/);
  });
});

describe('what is refused', () => {
  test.each(refusals)('$sql', async ({ sql, code, message }) => {
    await one.query(sql);
    await expect(pool.query(sql)).rejects.toMatchObject({ code, message, hint: expect.stringContaining('docs/') });
  });

  test('is all in the docs', () => {
    const docs = readFileSync(join(__dirname, '../../docs/queries.md'), 'utf8');
    for (const { code } of refusals) expect(docs).toContain(`\`${code}\``);
  });
});

describe('pruning', () => {
  /** Shard keys of `o` that lie on a, on b and on c. */
  const tenantOn = (shard) =>
    SHOP.rows.tenant
      .map(({ tenant }) => tenant)
      .find((key) => servers.map.ownerOf({ key: 'tenant', distribution: 'hash' }, 'integer', key) === shard);

  test.each([
    ['b', 'select * from o where tenant = :b'],
    ['b', `select * from o where ':b' = tenant::bigint and amt > 1`],
    ['b,c', 'select * from o where tenant in (:b, :c)'],
    ['b,c', `select * from o where tenant = any('{:b, :c, NULL}')`],
    ['b,c', 'select * from o where (tenant = :b and amt > 1) or tenant = :c'],
    ['b,c', 'select * from o where (tenant, id) in ((:b, 1), (:c, 2))'],
    ['c', 'select * from o where tenant in (:b, :c) and tenant in (:a, :c)'],
    ['a,b,c', 'select * from o where not (tenant = :b)'],
    ['a,b,c', 'select * from o where tenant = :b or amt = 5'],
    ['a,b,c', 'select * from o where tenant = :b + 0'],
    ['b', 'select count(*) from tenant t join o using (tenant) join item using (item) where t.tenant = :b'],
    [
      'b',
      'select 1 from tenant t left join o on o.tenant = t.tenant left join line on line.o = o.tenant where t.tenant = :b',
    ],
    ['b', 'select (select max(amt) from o where o.tenant = t.tenant) from tenant t where tenant = :b'],
    ['b', 'select * from o where tenant in (select tenant from tenant where tenant = :b)'],
    ['b', 'with s as (select tenant k, sum(amt) from o group by 1) select * from s where k = :b'],
    ['b', 'select * from (select tenant from o union select tenant from tenant) u where tenant = :b'],
    ['b', 'select * from big_orders where who = :b'],
    ['b,c', 'select * from o join (values (:b), (:c)) v(k) on tenant = k'],
    ['b,c', `select * from o join unnest('{:b,:c}'::int[]) k on tenant = k`],
    ['a,b', 'select * from o, staff where tenant = :b'],
    ['b', 'select * from event where n >= 10 and n < 20'],
    ['b,c', 'select * from event where n between 19 and 20'],
    ['a,c', 'select * from event_x where 25 < n'],
  ])('asks %s: %s', async (shards, template) => {
    const text = template.replace(/(?<!:):([abc])\b/g, (_match, shard) => tenantOn(shard));
    expect((await pool.explain(text)).shards.join()).toBe(shards);
    expect(await expectSame({ pool, one }, text)).not.toHaveProperty('error');
  });

  test('reads a parameter by its toPostgres', async () => {
    const value = { toPostgres: () => tenantOn('b') };
    expect((await pool.explain('select * from o where tenant = $1', [value])).shards.join()).toBe('b');
  });

  test('resolves names by search_path', async () => {
    const other = await servers.connect({ options: '-c search_path="Other\\ Side",public' });
    expect((await expectSame(other, `select * from o where tenant = ${tenantOn('b')}`)).rowCount).toBe(1);
    expect((await other.pool.explain(`select * from o where "Key" = ${tenantOn('b')}`)).shards).toEqual(['b']);
  });
});

describe('shards send no more than is needed', () => {
  test.each([
    [1, 30, 'select id from o order by amt, id limit 7 offset 3'],
    [1, 11, 'select t.name, sum(amt) from tenant t join o using (tenant) group by t.tenant'],
    [1, 61, 'select * from tenant full join o using (tenant)'],
    [1, 12, 'select (select max(amt) from o where o.tenant = t.tenant) from tenant t'],
    [2, 3, 'select count(*), avg(amt), stddev(qty), max(at) from o join item using (item)'],
    [2, 9, 'select m, count(*) from o group by rollup (m)'],
    [2, 9, 'select count(distinct m) from o'],
    [2, 9, 'select distinct m from o'],
    [2, 6, 'select sum(amt) from (select amt from o order by id limit 2) s'],
    [3, 6, 'select staff.name from o join staff on staff.id = o.item where o.id < 7'],
    [3, 4, 'select note from o join line on line.o = o.id where o.id in (3, 6)'],
  ])('tier %i, at most %i rows: %s', async (tier, rows, text) => {
    const limited = await servers.connect({ gatherLimit: { rows } });
    expect((await limited.pool.explain(text)).tier).toBe(tier);
    expect(await expectSame(limited, text)).not.toHaveProperty('error');
  });

  test('explain shows the SQL of each step', async () => {
    const { steps } = await pool.explain('select s.name, o.amt from o join staff s on s.id = o.item where o.qty > 2');
    expect(steps).toEqual([
      { shards: SHARDS, sql: 'SELECT o.amt, o.item FROM o WHERE o.qty > 2' },
      { shards: ['a'], sql: expect.stringContaining('JOIN staff') },
    ]);
  });
});

test('a transaction keeps one now() and its own output settings', async () => {
  const client = await pool.connect();
  try {
    await client.query(`begin; set local DateStyle = 'German'`);
    const distinctRows = async (text) => (await client.query({ text, types: AS_TEXT, rowMode: 'array' })).rows;
    const first = await distinctRows('select distinct extract(epoch from now()) from event where n between 10 and 29');
    expect(await distinctRows('select distinct extract(epoch from now()) from o')).toEqual(first);
    expect(await distinctRows(`select max(day) from odd where day < '2030-01-01'`)).toEqual([['01.02.2024']]);
    expect(await distinctRows(`select distinct current_setting('DateStyle') from o`)).toEqual([['German, DMY']]);
  } finally {
    client.release(true);
  }
});
