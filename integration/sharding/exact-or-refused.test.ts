import { Pool } from '@pgyard/router';
import { outcomeOf, useTwins } from '../support/twins';
import { MULTIPLEX, NODE, reference, sharded, withClient } from '../support/yard';

const twins = useTwins(
  `create table t (k int, p int, v int, primary key (k, p));
   create table u (k int, note text);
   create table r (id int primary key);
   create table measure (k int, at timestamptz, day date, x float8, label text);
   create table parent (k int primary key);
   create table child (k int references parent);
   create view joined as select p, note from (t join u on t.v = u.k) j;
   create view placed as select ctid as place, * from t`,
  [...['t', 'u', 'measure', 'parent', 'child'].map((name) => sharded(name, 'k')), reference('r')],
);

const ROWS = `delete from t; delete from u; delete from measure; delete from parent;
  insert into t values (1, 10, 5), (5, 50, 1), (2, 20, 2); insert into u values (1, 'x'), (5, 'y');
  insert into parent values (1), (5);
  insert into measure values (1, '2024-03-01 10:00:00.123456+00', '2024-03-01', 0.1::float8 + 0.2, 'x'),
    (5, '1850-02-03 10:00+00', '2024-01-13', 1e-7::float8 / 3, 'y')`;
let pool: Pool;
beforeAll(() => (pool = new Pool({ ...twins.cluster.node('a').options, sharding: true, multiplex: MULTIPLEX })));
beforeEach(() => Promise.all([pool.query(ROWS), twins.plain.query(ROWS)]));
afterAll(() => pool.end());

const sorted = (outcome) => ({ ...outcome, rows: outcome.rows?.map((row) => JSON.stringify(row)).sort() });

/** Runs the statements on one client of each twin. None may fail, and each must give the same. */
async function expectSame(...statements: string[]) {
  const [ours, theirs] = await Promise.all([pool.connect(), twins.plain.connect()]);
  try {
    for (const text of statements) {
      const expected = await outcomeOf(theirs, text);
      expect(expected).not.toHaveProperty('code');
      expect({ text, ...sorted(await outcomeOf(ours, text)) }).toEqual({ text, ...sorted(expected) });
    }
  } finally {
    theirs.release(true);
    ours.release(true);
  }
}

test.each([
  'select sum(b) from (t join u on t.v = u.k) j (a, b)',
  'select c, d from (t join u on t.v = u.k) j (a, b, c, d)',
  'select z from ((t join u on t.v = u.k) j (a, b) join t t2 on t2.v = j.a) jj (x, y, z)',
  'select y from (t join (select k as v, note from u) s using (v)) j (x, k2, y)',
  'select * from joined',
  'delete from u where k * 10 in (select b from (t join u on t.v = u.k) j (a, b)) returning *',
  'update r set id = b from (t join u on t.v = u.k) j (a, b) where false',
  `update u set note = j.b from (t join t t2 on t.v = t2.k) j (a, b, c, d, e, f) where j.a = u.k returning u.*`,
])('the column names of a join go by position: %s', (text) => expectSame(text, 'table u'));

describe('a system column', () => {
  test.each([
    `delete from t where ctid = '(0,1)'`,
    `update t set v = 0 where ctid = any(array['(0,1)']::tid[])`,
    `delete from t where ctid not in ('(0,1)', '(0,2)')`,
    `select * from t where ctid::text = '(0,1)'`,
    `select * from t where ctid > '(0,1)' order by ctid limit 1`,
    `select * from t where (ctid, v) = ('(0,1)', 5)`,
    `select * from placed where place = '(0,1)'`,
    `delete from t using (values ('(0,1)'::tid)) s (place) where t.ctid = s.place`,
    'select count(distinct place) from placed',
    'select distinct ctid from t',
    `delete from t where case ctid when '(0,1)' then true end`,
    `delete from t where tideq(ctid, '(0,1)')`,
    `delete from t where v < 0 or ctid::text ~ ',1\\)'`,
    `delete from t where (array[ctid] <@ '{"(0,1)"}') is true`,
    `select t.* from t join u on t.k = u.k and not tidne(t.ctid, '(0,1)')`,
    'select count(*) from (select distinct on (ctid) k from t) x',
    'select count(*) from (select from t group by ctid) x',
    'select count(*) from (select ctid::text c from t group by 1) x',
    'select count(*) from (select 1 as ctid from t group by ctid) x',
    `select count(*) from (select distinct on (c) f.*, t.ctid::text c from t, json_each_text('{"a": 1}') f) x`,
    'select count(distinct ctid) from t',
    'select count(*) from (select ctid c from t) a join (select ctid c from t) b using (c)',
    `delete from t where xmin = '750'`,
    'delete from t where tableoid = 16400',
  ])('names no row across shards: %s', async (text) => {
    await expect(pool.query(text)).rejects.toMatchObject({ code: expect.stringMatching(/^PGYARD_/) });
    expect((await pool.query('select sum(v)::int from t')).rows).toEqual([{ sum: 8 }]);
  });

  test('names one row together with its key', async () => {
    const [{ ctid, xmin }] = (await pool.query('select ctid, xmin from t where p = 50')).rows;
    expect((await pool.query('update t set v = 7 where p = 50 and xmin = $1', [xmin])).rowCount).toBe(1);
    expect((await pool.query('delete from t where k = 5 and ctid = $1', [ctid])).rowCount).toBe(0);
    const [moved] = (await pool.query('select ctid from t where k = 5')).rows;
    const text = 'delete from t where ctid = $1 returning p';
    expect((await pool.query({ text, values: [moved.ctid], route: { key: 5 } })).rows).toEqual([{ p: 50 }]);
  });

  test('still tells apart the rows of one key', () =>
    expectSame(
      `insert into u values (1, 'x'), (5, 'y'), (5, 'y')`,
      'delete from u a using u b where a.k = b.k and a.ctid > b.ctid and a.k = 1',
      'delete from u a where ctid <> (select min(ctid) from u b where b.k = a.k)',
      `select k from u where tableoid = 'u'::regclass and xmax = 0`,
      `select k from u where ctid is not null and age(xmin) >= 0 and tableoid::regclass::text ~ 'u'`,
      'select count(*) from (select distinct on (k, ctid) k from u) x',
      'select count(*) from (select k, ctid c from u) a join (select k, ctid c from u) b using (k, c)',
    ));

  test("of a reference table is the home shard's", () =>
    withClient(twins.pool(), async (client) => {
      await client.query('insert into r values (1) on conflict do nothing');
      await client.query('begin; select from t where k = 5');
      expect((await client.query(`select ${NODE} as node, ctid from r`)).rows[0].node).toBe('a');
      await client.query('commit');
    }));
});

describe('a temporary', () => {
  test('view over a sharded table gives its rows', () =>
    expectSame(
      'create temp table wanted as select 5 as k',
      'create temp view v (key, p) as select k, p from t',
      'create temp view outer_v as select * from v where key in (table wanted)',
      'select * from v',
      'select p from v x (a) where a = 5',
      'with wanted as (select 1 as k) select * from outer_v',
      'with v as (select 1) select * from v',
      'begin',
      'insert into u select key + 1 from v',
      'delete from u where k in (select key from outer_v) returning *',
      'select count(*) from v join u on u.k = v.key',
    ));

  test('view refuses a write through it that needs other shards', () =>
    withClient(twins.pool(), async (client) => {
      await client.query('create temp view v as table t');
      await expect(client.query('update v set v = 0')).rejects.toMatchObject({ code: 'PGYARD_UNSUPPORTED' });
    }));

  test('function or type works on the rows of every shard', () =>
    expectSame(
      `create function pg_temp.twice(int) returns int language sql immutable as 'select $1 * 2'`,
      'create domain pg_temp.small as int',
      'select pg_temp.twice(p) from t',
      'select pg_temp.twice(p) from t where k = 5',
      'select p::pg_temp.small from t where k = 5',
    ));
});

describe('a row that leaves its shard', () => {
  test.each([
    'with x as (update t set k = k + 4 returning *) select * from x',
    'with x as (update t set k = 5 where k = 1 returning p) select count(*) from x',
    'with x as (update t set k = k + 4 returning *) insert into u select k, p from x',
    'with x as (insert into t select k + 4, p + 1 from t returning *) select * from x',
  ])('is moved from inside WITH: %s', (text) => expectSame(text, 'table t', 'table u'));

  test.each([
    'with x as (update parent set k = k + 4 returning *) select * from x',
    'merge into t using u on t.k = u.k when matched then update set k = t.k + 4',
    'insert into t values (1, 10) on conflict (k, p) do update set k = 5',
    'update placed set k = k + 4',
  ])('is refused by name where it cannot be moved: %s', async (text) => {
    await expect(pool.query(text)).rejects.toMatchObject({ code: 'PGYARD_KEY_CHANGE' });
    expect((await pool.query('select sum(k)::int from t')).rows).toEqual([{ sum: 8 }]);
  });
});

test.each([
  'set datestyle = German',
  `set datestyle = 'SQL, YMD'; set timezone = 'Asia/Kolkata'; set extra_float_digits = -12`,
])('writes carry exact values between shards after: %s', (settings) =>
  expectSame(
    ...settings.split('; '),
    'insert into u select * from unnest(array[1, 5])',
    'insert into measure select k + 4, at, day, x, at::text || x from measure',
    'begin',
    'insert into measure select k + 1, at, day, x, day from measure where k = 5',
    `insert into measure select 7, max(at), min(day), max(x), max(at)::text from measure`,
    'insert into measure values (3, (select min(at) from measure), (select min(day) from measure), (select min(x) from measure))',
    'update measure set k = k + 2 where k = 1',
    'update measure set x = (select max(x) from measure), at = (select min(at) from measure) where k = 6',
    'with gone as (delete from measure where k > 6 returning *) insert into measure select k + 3, at, day, x from gone',
    `select current_setting('datestyle'), current_setting('extra_float_digits') as digits`,
    'commit',
    'reset all',
    'select measure::text from measure',
  ),
);

test.each([
  `-- note\rselect '\n/* pgyard: shard=a */', count(*) from t`,
  `/* /* */ /* pgyard: shard=a */ */ select count(*) from t`,
  `/* /* */ -- pgyard: shard=a \n */ select count(*) from t`,
])('takes no route from a string or an inner comment: %j', (text) => expectSame(text));

test.each([`-- note\r-- pgyard: shard=b\r`, `/* /* */ */\f/* pgyard: shard=b */`])(
  'takes the route from a comment where the server sees one: %j',
  async (comments) => expect((await pool.query(`${comments} select ${NODE} as node`)).rows[0].node).toBe('b'),
);
