import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import type pg from 'pg';
import Cursor from 'pg-cursor';
import { useTwins } from '../support/twins';
import { MULTIPLEX, reference, sharded, withClient } from '../support/yard';

const twins = useTwins(
  `create type mood as enum ('ok', 'sad');
   create type pair as (a int, b text);
   create sequence counter;
   create table t (k int, id int, u_id int, r_id int, n numeric(8,1) default 7, name varchar(6) collate "C", mood mood,
     pair pair, list int[], primary key (k, id));
   create table u (k int, id int, v int, name text, primary key (k, id));
   create domain positive as int check (value > 0);
   create table typed (id int, v positive);
   create table counted (k int, v positive);
   create table heap (k int, v int);
   create table part (k int, id int, v int) partition by range (id);
   create table part_low partition of part for values from (0) to (7);
   create table part_high partition of part default;
   create table loud (k int, id int, v int, touched int default 0);
   create function touch() returns trigger language plpgsql as $$
     begin new.touched := old.touched + 1; return case when new.id <> 3 then new end; end $$;
   create trigger touch before update on loud for each row execute function touch();
   create table own (k int, id int, owner text, v int, primary key (k, id));
   alter table own enable row level security;
   create policy see on own for select using (id <> 1);
   create policy change on own for update using (id % 2 = 0);
   create policy remove on own for delete using (id % 3 = 0);
   create table r (id int primary key, n int);
   create table h (id int primary key, n int);
   create table job (k int, id int, pri int, worker int, primary key (k, id));
   create index on job (pri, id) where worker is null;
   create view some_t as select * from t where id > 2;
   do $$ begin create role clerk; exception when duplicate_object then end $$;
   grant all on own to clerk; grant select on t, u to clerk; grant select (k, v), update (v) on heap to clerk`,
  [...['t', 'u', 'heap', 'part', 'loud', 'own', 'job', 'counted'].map((name) => sharded(name, 'k')), reference('r')],
);

const TABLES = ['t', 'u', 'heap', 'part', 'loud', 'own', 'r', 'h'];
const series = 'from generate_series(1, 12) g';
const ROWS = `${TABLES.map((table) => `delete from ${table}`).join('; ')}; select setval('counter', 1, false);
  insert into t select g % 7, g, 13 - g, g % 3, g, chr(64 + g + g % 2 * 32) ${series};
  insert into u select g % 5, g, g * 10, 'u' || g ${series};
  insert into heap select g % 7, g ${series}; insert into part select g % 7, g, g ${series};
  insert into loud select g % 7, g, g ${series}; insert into own select g % 7, g, 'x', g ${series};
  insert into r values (0, 0), (1, 0), (2, 0), (3, 0); insert into h values (1, 0), (2, 0);
  delete from typed; insert into typed values (1, 1)`;
const CONTENTS = TABLES.map((table) => `select '${table}' || x::text from ${table} x`).join(' union all ');

type Statement = string | [string, ...unknown[]];

async function outcomeOf(client: pg.PoolClient, statement: Statement) {
  const [text, ...values] = typeof statement === 'string' ? [statement] : statement;
  try {
    const { command, rowCount, rows, fields } = await client.query({ text, values, rowMode: 'array' });
    const shown = rows.map((row) => JSON.stringify(row));
    const names = fields.map(({ name }) => name);
    return { text, command, rowCount, names, rows: text.includes('ORDER BY') ? shown : shown.sort() };
  } catch (error) {
    return { text, code: error.code, message: error.message };
  }
}

/** The statements must give what one server gives, and leave the same rows. */
async function expectSame(statements: Statement[], db = pool) {
  await withClient(db, async (ours) => {
    const theirs = await twins.plain.connect();
    try {
      for (const statement of [...statements, 'reset role', 'reset all', CONTENTS])
        expect(await outcomeOf(ours, statement)).toEqual(await outcomeOf(theirs, statement));
    } finally {
      theirs.release(true);
    }
  });
}

let pool: Pool;
beforeAll(() => (pool = new Pool({ ...twins.cluster.node('a').options, sharding: true, multiplex: MULTIPLEX })));
afterAll(() => pool.end());
beforeEach(() => Promise.all([pool.query(ROWS), twins.plain.query(ROWS)]));

const OF_U = '(select v from u where u.id = t.u_id)';

test.each<Statement[]>(
  [
    [`update t set n = ${OF_U} / 3.0, name = default, mood = 'sad' where id > 2 returning *`],
    [[`update t set n = ${OF_U} + $1, r_id = $1, name = $2 where $2 is not null and id <> $1 returning id, t`, 4, 'x']],
    [[`update t set n = ${OF_U}, name = $1 where name = $1 or $1 is null`, 'B']],
    [`update t set name = (select name || 'toolong' from u where u.id = t.u_id)`],
    [`update t set (n, name) = (select v, name from u where u.id = t.u_id and v > 50), pair = row(${OF_U}, 'x')`],
    [`update t set list[${OF_U} / 10] = 1, pair.a = ${OF_U}`],
    [`update public.t set n = length(to_json(t)::text) + ${OF_U} where public.t.id < 5`],
    [`update t set k = ${OF_U} where id < 9 returning k, t.id`],
    ['update t set n = u.v from u where u.id = t.u_id and t.id < 5 returning *, u.v + t.n, u.name::varchar'],
    ['update t set n = u.v from u where u.id = t.u_id and u.k = 1 returning u.*'],
    ['update r set n = (select count(*) from t where t.r_id = r.id) returning *'],
    [`update u set name = pg_typeof((select v from typed))`],
    ['update h set n = (select count(*) from t where t.r_id = h.id) where id = 2'],
    ['update t set n = (select sum(n) from t other where other.id <= t.id)'],
    ['update part p set v = (select v from u where u.id = p.id + 1), id = 13 - id where v % 2 = 0'],
    ['update loud set v = (select v from u where u.id = loud.id + 1) returning *'],
    [`delete from t where name > (select min(name) from t other where other.id > t.id) returning id`],
    [`delete from t where name > (select max(name collate "C") from u)`],
    ['delete from heap x where v > (select avg(v) from heap y where y.v % 2 = x.v % 2) returning v'],
    [
      'with b as (select h.ctid from heap h order by v limit 3 for update) delete from heap using b where heap.ctid = b.ctid',
    ],
    [
      'update heap set v = 0 from (select ctid as place from heap where v > 6 order by ctid) b where place = heap.ctid and k > 0',
    ],
    [
      'begin',
      `update t set n = ${OF_U} where false`,
      `update t set n = n + ${OF_U}`,
      'select sum(n) from t',
      'rollback',
    ],
    ['set datestyle = German', `update t set n = ${OF_U}::float8 / 7 returning n`],
    ['set role clerk', `update t set n = ${OF_U}`, 'update own set v = (select v from u where u.id = own.id + 1)'],
    ['set role clerk', 'update heap set v = u.v from u where u.id = heap.v and heap.v < 5'],
    ['set role clerk', 'delete from own where v < (select v from u where u.id = own.id + 1) returning id'],
    [`update heap set v = nextval('counter') * 0 + v where k > 1`, `select nextval('counter')`],
    [`update t set n = 0 where id < 9 returning id, pg_notify('c', name), n + 1`],
    [`update part set v = 0 returning id, tableoid::regclass, pg_notify('c', '')`],
    ['update part p set id = 13 - id, v = (select v from u where u.id = p.id + 1) returning *, tableoid::regclass'],
    [`insert into t (k, id, name) values (5, 40, 'b') returning pg_notify('c', name), name < 'C'`],
    [
      [
        `insert into u values (1, 1), (2, 40), (5, $1) on conflict (k, id) do update set v = 0
       returning *, xmax = 0, nextval('counter') + $1 /* ORDER BY */`,
        41,
      ],
    ],
    [`insert into part select k, v from heap returning id, tableoid::regclass, pg_notify('c', '')`],
    [`insert into counted values (1, 1), (2, 2), (5, 3) returning pg_typeof(v), pg_notify('c', '')`],

    ['delete from heap where ctid in (select ctid from heap order by v desc limit 5) returning v'],
    [['update heap h set v = 0 where h.ctid = any(array(select ctid from heap where v > $1 order by v limit $1))', 3]],
    ['delete from heap where ctid = (select x.ctid from heap x order by v limit 1 for update skip locked) returning v'],
    [
      'delete from part where (tableoid, ctid) in (select tableoid, ctid from part order by v limit 7) returning id, tableoid::regclass',
    ],
    [
      'with b as (select v, ctid from heap order by v limit 5) update heap set v = 0 where ctid in (select ctid from b)',
    ],
    [
      `with b as (select tableoid, ctid, * from part order by v limit 8 for update)
     update part p set v = -b.v from b where p.ctid = b.ctid and p.tableoid = b.tableoid`,
    ],
    [
      `with gone as (delete from heap where ctid in (select ctid from heap order by v limit 5) returning *)
     insert into u select v, 50 from gone`,
    ],

    [
      'create temp table incoming as select g % 7 as k, g as id, g * 2 as n from generate_series(9, 20) g',
      `merge into t using incoming s on t.k = s.k and t.id = s.id when matched and s.n > 22 then delete
     when matched then update set n = t.n + s.n when not matched and id > 18 then do nothing
     when not matched and n > 30 then insert (k, id, mood, n) values (k, id, 'ok', default)
     when not matched then insert values (k, id, 100 / (n - 20))`,
      'drop table incoming',
    ],
    [
      'merge into t using u on t.id = u.k when matched then update set n = v when not matched then insert values (v, v)',
    ],
    ['merge into t using u on t.id = u.v when matched then delete when not matched then insert values (u.k, v)'],
    ['merge into heap using u on heap.k = u.k and heap.v = u.v when not matched then insert values (u.k + 1, u.v)'],
    [
      [
        'merge into heap using (values ($1::int)) s (k) on heap.v = 99 when not matched then insert values (s.k, $1)',
        5,
      ],
    ],
    [
      'merge into r using u on r.id = u.id when matched then update set n = v when not matched then insert values (id, v)',
    ],
    [
      `merge into t using u on t.id = u.id + 6 when matched then update set n = v when not matched by source and id < 3 then delete
     when not matched then insert values (v, v) returning merge_action(), t.*`,
    ],

    ...[3, 30].map((id): Statement[] => [
      [
        `with i as (insert into u values (3, $1, 0) on conflict do nothing returning *)
       select * from i union all select * from u where k = 3 and id = $1`,
        id,
      ],
    ]),
    [
      `with i as (insert into u values (1, 1), (2, 40), (3, 41) on conflict do nothing returning id)
     select id from i union all select id from u where id in (1, 40, 41) and not exists (select from i where i.id = u.id + 9)`,
    ],
    ['with gone as (delete from t where id > 4 returning name) select max(name), (select count(*) from t) from gone'],
    ['with x as (update loud set v = 0 returning *) select x.v, loud.v from x join loud using (id)'],
    ['with gone as (delete from u returning *) insert into u select k + 1, id from gone'],
    [
      `with a as (insert into u values (1, 50), (5, 51) returning *), b as (insert into heap select id, k from a returning *)
     select * from b`,
    ],

    ['select * from t ORDER BY n desc limit 3 for update skip locked'],
    [['select id, to_json(t) from t where id > $1 ORDER BY name limit $1 offset $2 for share nowait', 3, 2]],
    ['select * from t join u on u.id = t.u_id ORDER BY v limit 4 for no key update of t for key share of u'],
    [
      'select t.id, r.* from t join r on r.id = t.r_id left join u on u.id = t.id + 3 ORDER BY 1 offset 9 for update of t, r',
    ],
    ['select v from heap ORDER BY v limit (select count(*) from h) for update'],
    ['select v from part ORDER BY v limit 0 for update', 'select v from part ORDER BY v limit -1 for update'],
    ['select count(*) from t order by 1 limit 1 for update'],
    [
      'set role clerk',
      'select id from own ORDER BY id limit 3 for update',
      'select id from t ORDER BY id limit 3 for share',
    ],
    ['with c as (select id from t order by id limit 2 for update skip locked) select sum(id) from c'],
    [
      'update t set n = 0 where id = (select id from t where name > $$B$$ order by name limit 1 for update) returning id',
    ],
    [
      'delete from t using (select id from t order by id limit 2 for update skip locked) c where c.id = t.id returning *',
    ],
    [
      `with c as (select k, id from loud order by id limit 4 for update skip locked),
     x as (update loud set v = -1 from c where loud.id = c.id returning loud.*) select * from x`,
    ],
  ].map((statements) => [statements]),
)('as on one server: %j', (statements) => expectSame(statements));

test.each([
  [`update t set n = ${OF_U} where k = 5`],
  ['begin', 'select id from t ORDER BY id limit 2 for update', 'commit'],
])('as the first statement of a pool with one connection: %s', (...statements) =>
  expectSame(statements, twins.pool({ max: 1 })),
);

test.each([
  [`update some_t t set n = ${OF_U}`, 'PGYARD_WRITE_SPREAD', 'view'],
  [`update t set n = ${OF_U} where ctid = '(0,1)'`, 'PGYARD_WRITE_SPREAD', 'system column'],
  [`update t set n = 0 returning ${OF_U}`, 'PGYARD_WRITE_SPREAD', 'RETURNING'],
  [`update t set n = ${OF_U} returning xmax`, 'PGYARD_WRITE_SPREAD', 'RETURNING has a system column'],
  [
    'with b as (select tableoid as rel, ctid from heap limit 1) delete from heap using b where heap.ctid = b.ctid returning rel',
    'PGYARD_WRITE_SPREAD',
    'system column',
  ],
  [`insert into u values (1, 60), (5, 60) returning currval('counter')`, 'PGYARD_UNSUPPORTED', 'needs the home shard'],
  [`update own set v = nextval('counter')`, 'PGYARD_WRITE_SPREAD', 'row security'],
  ['with i as (insert into u values (1, 60), (5, 60)) update u set v = 0', 'PGYARD_WRITE_SPREAD', 'WITH'],
  [`select nextval('counter') from t order by id limit 1 for update`, 'PGYARD_SCATTER_LOCK', 'volatile'],
  ['select from some_t order by id limit 1 for update', 'PGYARD_SCATTER_LOCK', 'view'],
])('%s is refused with its reason', (text, code, reason) =>
  expect(pool.query(text)).rejects.toMatchObject({ code, message: expect.stringContaining(reason) }),
);

test.each([
  [
    'LIMIT or OFFSET outside',
    'with j as (select id from t order by id for update skip locked) select * from j limit 2',
    'with j as (select id from t order by id limit 2 for update skip locked) select * from j',
  ],
  [
    'subquery that has the ORDER BY and the LIMIT',
    'select id from t where pg_try_advisory_xact_lock(id) order by id limit 2 for update skip locked',
    'select * from (select id from t order by id limit 2 for update skip locked) j where pg_try_advisory_xact_lock(id)',
  ],
  [
    'uses columns of the query around it',
    'select j.id from h, lateral (select id from t where r_id = h.id order by id limit 2 for update) j',
    'select id from t where r_id = 1 order by id limit 2 for update',
  ],
  [
    'reads a query of the WITH around it',
    'with c as (select id from u), j as (select id from t where id in (table c) order by id limit 2 for update) table j',
    'with j as (with c as (select id from u) select id from t where id in (table c) order by id limit 2 for update) table j',
  ],
  [
    'could lose its collation',
    'select * from (select upper(name) from t order by id limit 2 for update) j',
    'select upper(name) from (select name from t order by id limit 2 for update) j',
  ],
  ['nothing reads', 'with j as (select from t limit 1 for update) select count(*) from t', 'select count(*) from t'],
])('a locking read is refused with "%s", and its way out works', async (words, refused, wayOut) => {
  const { code, message, hint } = await pool.query(refused).catch((error) => error);
  expect([code, `${message} ${hint}`]).toEqual(['PGYARD_SCATTER_LOCK', expect.stringContaining(words)]);
  await expectSame([wayOut]);
});

test('a joined table is read only as far as its conditions go', async () => {
  const strict = twins.pool({ gatherLimit: { rows: 4 } });
  expect((await strict.query('update t set n = u.v from u where t.u_id = u.id and u.k = 1')).rowCount).toBe(3);
});

const someoneWaits = () =>
  waitFor(async () => (await twins.onEachShard('select from pg_locks where not granted')).flat().length > 0, 'a wait');

/** Runs `text` while another transaction has run `first`, which commits once `text` waits for it. */
function afterWaitingFor(first: string, text: string, db: Pick<pg.Pool, 'query'> = pool) {
  return withClient(pool, async (other) => {
    await other.query(`begin; ${first}`);
    const outcome = db.query(text).catch((error) => error);
    await someoneWaits();
    await other.query('commit');
    return outcome;
  });
}

describe('a row that changes while a statement waits for it', () => {
  test.each(['t', 'part'])('is checked again, and loses no update, in %s', async (table) => {
    const v = table === 't' ? 'n' : 'v';
    const { rows } = await afterWaitingFor(
      `update ${table} set ${v} = case id when 1 then 100 else -1 end where id in (1, 2)`,
      `update ${table} x set ${v} = ${v} + (select u.v from u where u.id = x.id) where ${v} > 0 and id < 4 returning id, ${v}::int as v`,
    );
    expect(rows.sort((a, b) => a.id - b.id)).toEqual([
      { id: 1, v: 110 },
      { id: 3, v: 33 },
    ]);
  });

  test('draws one value of a sequence', async () => {
    const { rows } = await afterWaitingFor(
      'update t set n = 0 where id = 5',
      `update t set n = nextval('counter') returning n::int`,
    );
    expect(rows.map(({ n }) => n).sort((a, b) => a - b)).toEqual(Array.from({ length: 12 }, (_, at) => at + 1));
  });

  test('fails a statement whose condition has side effects, and one under REPEATABLE READ', async () => {
    const first = 'update t set n = 0 where id = 5';
    expect(await afterWaitingFor(first, `delete from t where nextval('counter') > 0`)).toMatchObject({ code: '40001' });
    const text = `set transaction isolation level repeatable read; update t set n = ${OF_U}`;
    expect(await afterWaitingFor(first, text)).toMatchObject({ code: '40001' });
  });

  test('keeps its place in a locking read, unless it no longer matches', async () => {
    const { rows } = await afterWaitingFor(
      `update t set n = case id when 1 then -1 else 2.5 end where id in (1, 2)`,
      'select id, n from t where n > 0 order by n limit 2 for update',
    );
    expect(rows).toEqual([
      { id: 2, n: '2.5' },
      { id: 3, n: '3.0' },
    ]);
  });

  test('is let go by a locking read if it now comes after the rows that are wanted', () =>
    withClient(pool, async (client) => {
      await client.query('begin');
      const text = 'select id from t order by n limit 1 for update';
      const { rows } = await afterWaitingFor('update t set n = 100 where id = 1', text, client);
      const free = await pool.query('select id from t where id < 4 order by id for update skip locked');
      await client.query('rollback');
      expect([rows, free.rows]).toEqual([[{ id: 2 }], [{ id: 1 }, { id: 3 }]]);
    }));

  test('is let go by a locking read that must then wait for a new row before it', () =>
    withClient(pool, (first) =>
      withClient(pool, async (last) => {
        await first.query('begin; update t set n = 0 where id = 2');
        const answer = pool.query('select id from t where id < 4 order by id for update');
        await someoneWaits();
        await pool.query('insert into t (k, id) values (1, 0)');
        await last.query('begin; select from t where id = 0 for update');
        const next = last.query('select from t where id = 1 for update');
        await first.query('commit');
        await next;
        await last.query('commit');
        expect((await answer).rows.map(({ id }) => id)).toEqual([0, 1, 2, 3]);
      }),
    ));
});

test('writers of the same rows lose no update and do not deadlock', async () => {
  const texts = [
    'update t set n = n + (select count(*) from u where u.id = t.u_id)',
    'update t set n = n + 1 where k = 5',
  ];
  await Promise.all(
    [0, 0, 0, 1].map(async (which) => {
      for (let turn = 0; turn < 10; turn++) await pool.query(texts[which]);
    }),
  );
  expect((await pool.query('select sum(n - id)::int from t')).rows).toEqual([{ sum: 12 * 30 + 2 * 10 }]);
});

test('SKIP LOCKED gives the best free rows, however many are locked, and locks no others', async () => {
  await pool.query('delete from job; insert into job select g % 11, g, g from generate_series(1, 200) g');
  const take = async (db, count: number, how = 'skip locked') =>
    (await db.query(`select id from job order by pri limit $1 for update ${how}`, [count])).rows.map(({ id }) => id);
  await withClient(pool, async (client) => {
    await client.query('begin');
    await take(client, 150);
    expect(await take(pool, 3)).toEqual([151, 152, 153]);
    expect((await pool.query('select from job for update skip locked')).rowCount).toBe(50);
    await expect(take(pool, 1, 'nowait')).rejects.toMatchObject({ code: '55P03' });
    const cursor = client.query(new Cursor('select id from job order by pri desc limit 2 for update'));
    expect(await cursor.read(5)).toEqual([{ id: 200 }, { id: 199 }]);
    await cursor.close();
    await client.query('commit');
  });
});

test('a queue hands out each of 10,000 jobs once to 8 workers', async () => {
  await pool.query('delete from job; insert into job select g % 101, g, g % 13 from generate_series(1, 10000) g');
  await twins.onEachShard('analyze job');
  const next = 'from job where worker is null order by pri, id limit $2 for update skip locked';
  const claims = [
    `update job set worker = $1 where id in (select id ${next}) returning id`,
    `with c as (select k, id ${next}) update job set worker = $1 from c where (job.k, job.id) = (c.k, c.id) returning job.id`,
    `update job set worker = $1 where ctid = any(array(select ctid ${next})) returning id`,
  ];
  const given: number[] = [];
  const work = async (worker: number) => {
    for (let turn = 0; turn < 10_000; turn++) {
      const { rows } = await pool.query(claims[turn % claims.length], [worker, [1, 25, 60, 100][turn % 4]]);
      if (rows.length === 0) return;
      given.push(...rows.map(({ id }) => id));
    }
  };
  await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map(work));
  expect([given.length, new Set(given).size]).toEqual([10_000, 10_000]);
});
