import type { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import { REFERENCE_LOCK } from '../../packages/router/src/commit/reference-lock';
import { outcomeOf, useTwins } from '../support/twins';
import { reference, sharded, tenantOn, withClient } from '../support/yard';

const schema = `
  create type mood as enum ('ok', 'sad');
  create table plan (id serial primary key, name text unique, parent int references plan on delete cascade on update cascade,
    price numeric(6,2) default 1, loud text generated always as (upper(name)) stored, extra jsonb);
  create table stamp (at timestamptz default clock_timestamp(), luck float8 default random(), note text, span interval);
  create table o (id int, tenant int, amt numeric(8,2), name varchar(8), mood mood, data bytea,
    plan int references plan on delete set null, primary key (tenant, id));
  create table archive (like o);
  create table ticket (id serial primary key, tenant int not null, note text);
  create table account (id bigint generated always as identity primary key, name text);
  create table entry (account bigint references account, n int);
  create table doc (id uuid primary key default gen_random_uuid(), title text);
  create table tag (k varchar(3), n int);
  create table report (tenant int, total numeric);
  create table noisy (tenant int);
  create view big as select * from o where amt > 5;
  create function touch() returns trigger language plpgsql as $$ begin new.at := clock_timestamp(); return new; end $$;
  create trigger touch before update on stamp for each row execute function touch();
  create function log_it() returns trigger language plpgsql as $$ begin delete from report; return null; end $$;
  create trigger log_it after insert on noisy for each row execute function log_it();
  create function add_plan(text) returns void language sql as $$ insert into plan (name) values ($1) $$;
  create function count_orders() returns bigint language sql stable as $$ select count(*) from o $$;`;
const keys = {
  o: 'tenant',
  archive: 'tenant',
  ticket: 'tenant',
  account: 'id',
  entry: 'account',
  doc: 'id',
  tag: 'k',
  noisy: 'tenant',
};
const twins = useTwins(schema, [
  ...Object.entries(keys).map(([name, key]) => sharded(name, key)),
  reference('plan'),
  reference('stamp'),
]);

const SEED = `insert into plan (name) values ('free'), ('paid');
  insert into o select g, g % 7, g, 'n' || g, null, null, g % 2 + 1 from generate_series(1, 30) g`;
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();
const contents = async (table) => (await twins.onEachShard(`select t::text from ${table} t`)).map(sorted);

async function expectSameTables() {
  for (const table of ['o', 'archive', 'ticket', 'account', 'entry', 'tag', 'report', 'plan']) {
    const want = sorted((await twins.plain.query(`select t::text from ${table} t`)).rows);
    const shards = await contents(table);
    expect({ table, rows: table === 'plan' ? shards : shards.flat().sort() }).toEqual({
      table,
      rows: table === 'plan' ? [want, want, want] : want,
    });
  }
}

beforeEach(async () => {
  const empty = 'truncate plan, stamp, o, archive, ticket, account, entry, doc, tag, report restart identity';
  await Promise.all([twins.plain.query(empty), twins.onEachShard(empty)]);
});

async function seeded() {
  const pool = twins.pool();
  await Promise.all([pool.query(SEED), twins.plain.query(SEED)]);
  return pool;
}

const many = Array.from({ length: 300 }, (_, n) => n);

describe('these give what one server gives, in its order', () => {
  test.each([
    [
      'rows for several shards',
      `insert into o (id, tenant) values (108, 1), (109, 2), (110, 3), (111, 1), (112, 5) returning id, tenant, id`,
    ],
    [
      'parameters of every kind',
      `insert into o (tenant, id, mood, data, amt) values ($1, 100, $2, $3, 1.005), ($4, $1, 'sad', null, $5) returning *`,
      [1, 'ok', Buffer.from([0, 255]), '2', 7.5],
    ],
    [
      'a long list',
      `insert into o (id, tenant) values ${many.map((n) => `(${n + 100}, $${n + 1})`)} returning id`,
      many,
    ],
    [
      'odd text',
      `/* é */ INSERT INTO public."o" AS "x y" (id, tenant, name) -- (\n VALUES (100, 1, 'é),('), (101, 2, $$;$1$$) RETURNING "x y".name;`,
    ],
    [
      'computed keys',
      `insert into o (id, tenant) values (100, 1 + $1), (101, abs(-3)), (102, 4.6), (103, ' 6')  returning tenant`,
      [1],
    ],
    [
      'subqueries among the values',
      `insert into o (id, tenant, amt) values (100, (select max(tenant) from o), (select sum(amt) from o)), (101, 1, (select count(*) from plan)) returning *`,
    ],
    [
      'rows that ON CONFLICT skips',
      `insert into o (id, tenant) values (1, 1), (100, 2), (101, 1), (2, 2), (102, 3), (103, 1) on conflict do nothing returning id`,
    ],
    [
      'an upsert',
      `insert into o (id, tenant, amt) values (3, 3, 1), (100, 2, 1), (1, 1, $1) on conflict (tenant, id) do update set amt = o.amt + excluded.amt + $1, tenant = excluded.tenant returning id, amt`,
      [5],
    ],
    [
      'unnest',
      `insert into o (id, tenant, name) select * from unnest($1::int[], $2::int[], $3::text[]) returning id, name`,
      [
        [100, 101, 102, 103],
        [3, 1, 2, 3],
        ['a', null, 'NULL', '"\\'],
      ],
    ],
    [
      'untyped values in a SELECT',
      `insert into o (id, tenant, mood, data, amt) select g + 100, g, 'ok', $1, g / 3.0 from generate_series(1, 9) g returning *`,
      [Buffer.from([1, 200])],
    ],
    [
      'an insert unless present',
      `insert into o (id, tenant) select $1, $2 where not exists (select from o where id = $1) returning id`,
      [100, 2],
    ],
    ['INSERT … SELECT over shards', `insert into archive select * from o where amt > 10 order by id returning id`],
    ['no rows at all', `insert into archive select * from o where false returning id, mood`],
    [
      'a home table filled from shards',
      `insert into report select tenant, sum(amt) from o group by 1 order by 1 returning *`,
    ],
    [
      'serial ids',
      `insert into ticket (tenant, note) values (1, 'a'), (2, 'b'), (3, 'c'), (1, default) returning id, note`,
    ],
    ['DEFAULT among given ids', `insert into ticket values (default, 1), (50, 2), (default, 3) returning id`],
    [
      'nextval written out',
      `insert into ticket values (nextval('ticket_id_seq'), 2), (nextval('ticket_id_seq'), 3) returning id`,
    ],
    [
      'an identity that is the key',
      `insert into account (name) select 'n' || g from generate_series(1, 9) g returning *`,
    ],
    ['DEFAULT VALUES', `insert into account default values returning id`],
    ['a value for an identity', `insert into account values (5, 'x'), (6, 'y')`],
    [
      'OVERRIDING SYSTEM VALUE',
      `insert into account overriding system value values (5, 'x'), (6, 'y'), (7, 'z') returning id`,
    ],
    ['OVERRIDING USER VALUE', `insert into account overriding user value values (5, 'x'), (6, 'y') returning id`],
    [
      'spaces that varchar drops',
      `insert into tag values ('abe  ', 1), ('bob ', 2), ('cy', 3), ('dot  ', 4), ('eve ', 5), ('fay   ', 6) returning k`,
    ],
    ['a duplicate on one shard', `insert into o (id, tenant) values (100, 1), (100, 2), (3, 3)`],
    [
      'a value that is too long',
      `insert into o (id, tenant, name) select g + 100, g, repeat('x', g) from generate_series(1, 9) g`,
    ],
    ['a key that is no number', `insert into o (id, tenant) values (100, 1), (101, 'two')`],
    ['rows of different lengths', `insert into ticket (tenant, note) values (1, 'a'), (2)`],
    ['text for a number', `insert into o (id, tenant) select 100, '1'::text`],
    ['a missing parameter', `insert into o (id, tenant, name) values (100, 1, $1), (101, 2, $2)`, ['x']],
    ['a parameter too many', `insert into ticket (tenant) values ($1)`, [1, 2]],
  ])('%s', async (...[, text, values]) => {
    const pool = await seeded();
    expect(await outcomeOf(pool, text, values)).toEqual(await outcomeOf(twins.plain, text, values));
    await expectSameTables();
  });
});

describe('these change what one server changes', () => {
  test.each([
    `update o set amt = amt * 2 where id > 10 returning id, amt`,
    `update o set name = p.name from plan p where p.id = o.plan and tenant in (1, 2, 3) returning o.id`,
    `update o set amt = 1 / (id - 20)`,
    `update big set name = 'big' returning id`,
    `delete from o where amt < 20 returning id`,
    `with gone as (delete from o where id > 15 returning *) insert into archive select * from gone returning id`,
    `with made as (insert into o (id, tenant) values (100, 2) returning *) select id from made`,
    `merge into o using (values (1)) v(x) on tenant = 2 and id = 2 when matched then update set amt = 0`,
    `update o set amt = (select max(amt) from o) - amt returning id, amt, (select min(mood) from o)`,
    `delete from o where id in (select id from o order by id limit 3) returning id`,
    `delete from o where id not in (select nullif(max(id), 30) from o)`,
    `insert into report values (1, 2.5), (2, null); update o set amt = total from report r where r.tenant = o.tenant returning *`,
    `insert into report values (3, 1); delete from o where exists (select from report r where r.tenant = o.tenant)`,
    `update o set amt = other.amt from o other (n) where other.n = o.id + 1 returning o.id, other.name`,
    `with last as (select max(id) as id from o) delete from o using last where o.id = last.id returning o.id`,
    `update plan p set price = (select count(*) from o) + n from (select plan, count(*) n from o group by 1) s where s.plan = p.id`,
    `with gone as (delete from o where id > 15 returning amt) select count(*), sum(amt) from gone`,
    `with made as (insert into account (name) values ('x'), ('y'), ('z') returning id) insert into entry select id, 1 from made returning *`,
    `insert into archive (id, tenant) select max(id), tenant from o group by tenant returning *`,
    `update o set tenant = tenant, amt = 0`,
    `update o set tenant = 2, amt = 0 where id = 2 returning *`,
    `update o set tenant = 3, amt = amt + 0.555 where tenant in (1, 2) returning *`,
    `update o x set tenant = x.tenant + 1 where id < 20 returning x.id, tenant`,
    `update o set tenant = 3, id = 3 where id = 1`,
    `insert into plan (name, extra) values ('a "b", (c) \\ d', '{"k": "v"}'), ('', null) returning *`,
    `insert into plan (id, name, parent) values (11, 'child', 12), (12, 'parent', null); update plan set id = 13 where id = 12`,
    `insert into plan (name, parent) values ('kid', 1); delete from plan where id = 1`,
    `insert into plan (name) values ('paid'), ('new') on conflict (name) do update set price = 9 returning id, price`,
    `insert into plan (name) select distinct 't' || tenant from o order by 1 returning id, name`,
    `update plan set price = price + 1; update plan set price = price * 2 where id = 2`,
    `update plan set id = 9 where id = 2`,
    `select add_plan('by function')`,
  ])('%s', async (text) => {
    const pool = await seeded();
    const outcome = async (db) => {
      const seen = await db.query(text).then(
        (result) => [result].flat().at(-1),
        ({ code }) => ({ rows: [code] }),
      );
      return { command: seen.command, rowCount: seen.rowCount, rows: sorted(seen.rows) };
    };
    expect(await outcome(pool)).toEqual(await outcome(twins.plain));
    await expectSameTables();
  });
});

test.each([
  [`insert into o (id) values (100)`, 'PGYARD_KEY_MISSING'],
  [`insert into o (id, tenant) values (100, 1), (101, null)`, 'PGYARD_KEY_MISSING'],
  [`insert into archive (id, tenant) select id, nullif(tenant, 3) from o`, 'PGYARD_KEY_MISSING'],
  [`update big set amt = (select max(amt) from o other where other.id < big.id)`, 'PGYARD_WRITE_SPREAD'],
  [`insert into noisy values (1)`, 'PGYARD_TRIGGER_REACH'],
  [`update o set amt = count_orders() where tenant = 1`, 'PGYARD_KEY_REQUIRED'],
])('%s is refused with %s, and fails its transaction', async (text, code) => {
  await withClient(await seeded(), async (client) => {
    await client.query('begin; delete from o where id = 30');
    await expect(client.query(text)).rejects.toMatchObject({ code, hint: expect.any(String) });
    expect((await client.query('commit')).command).toBe('ROLLBACK');
  });
  await expectSameTables();
});

test('a key change is refused where a foreign key points at the row', async () => {
  const pool = twins.pool();
  await pool.query(
    `insert into doc (title) values ('x'); insert into account (name) select 'n' from generate_series(1, 9)`,
  );
  await expect(pool.query('update account set id = default')).rejects.toMatchObject({
    code: expect.stringMatching(/^PGYARD_/),
  });
  await twins.onEachShard('create table pin (doc uuid references doc)');
  const fresh = twins.pool();
  const moves = Array.from({ length: 40 }, () => () => outcomeOf(fresh, 'update doc set id = gen_random_uuid()'));
  const codes = [];
  for (const move of moves) codes.push((await move()).code);
  await twins.onEachShard('drop table pin');
  expect(new Set(codes)).toEqual(new Set([undefined, 'PGYARD_KEY_CHANGE']));
});

test('each shard rejects a row that it does not own, whoever writes it', async () => {
  const b = twins.cluster.node('b');
  const rejected = { code: '23514', constraint: 'pgyard_ownership' };
  await b.query('insert into o values (1, $1)', [tenantOn(twins.map, 'b')]);
  await expect(b.query('insert into o values (1, $1)', [tenantOn(twins.map, 'c')])).rejects.toMatchObject(rejected);
  await expect(b.query('update o set tenant = $1', [tenantOn(twins.map, 'a')])).rejects.toMatchObject(rejected);
  await expect(b.query('insert into report default values')).rejects.toMatchObject(rejected);
});

test('ids are unique across pools and shards, without a round trip for each row', async () => {
  let draws = 0;
  class Counting extends pg.Client {
    query(config, ...rest) {
      if (config.text?.includes('nextval')) draws++;
      return super.query(config, ...rest);
    }
  }
  const pools = [twins.pool({ Client: Counting }), twins.pool()];
  await Promise.all(
    pools.map(async (pool) => {
      for (const tenant of many) await pool.query('insert into ticket (tenant) values ($1)', [tenant]);
    }),
  );
  for (const name of ['b', 'c'])
    await twins.cluster.node(name).query('insert into ticket (tenant) values ($1)', [tenantOn(twins.map, name)]);
  expect(new Set((await twins.onEachShard('select id from ticket')).flat().map(({ id }) => id)).size).toBe(602);
  expect(draws).toBeLessThan(60);
});

test('currval and lastval know of ids that the router drew, and setval is obeyed', () =>
  withClient(twins.pool(), async (client) => {
    await client.query('insert into ticket (tenant) values (1), (2), (3)');
    const asked = `select lastval(), currval(pg_get_serial_sequence('ticket', 'id')) + 0 as c`;
    expect((await client.query(asked)).rows).toEqual([{ lastval: '3', c: '3' }]);
    await client.query(`insert into plan (name) values ('x')`);
    expect((await client.query(asked)).rows).toEqual([{ lastval: '1', c: '3' }]);
    for (const tenant of [4, 5]) await client.query('insert into ticket (tenant) values ($1)', [tenant]);
    await client.query(`select setval('ticket_id_seq', 500)`);
    expect((await client.query('insert into ticket (tenant) values (2) returning id')).rows).toEqual([{ id: 501 }]);
  }));

test('a uuid default places its row, where the key then finds it', async () => {
  const pool = twins.pool();
  const { rows } = await pool.query(
    `insert into doc (title) values ${many.slice(0, 40).map((n) => `('${n}')`)} returning *`,
  );
  for (const { id, title } of rows)
    expect((await pool.query('select title from doc where id = $1', [id])).rows).toEqual([{ title }]);
  expect((await contents('doc')).filter((shard) => shard.length > 0).length).toBeGreaterThan(1);
});

test('reference copies stay identical under clocks, random values, triggers and concurrent writers', async () => {
  const options = '-c DateStyle=SQL,DMY -c extra_float_digits=-3 -c IntervalStyle=sql_standard';
  const pools = [twins.pool(), twins.pool({ options })];
  const statements = [
    `insert into stamp (note, span) values ('a', '-1 day +2 hours'), ('a', null)`,
    `insert into plan (name) values (md5(random()::text))`,
    `update plan set price = round(random() * 100) where id = (select max(id) from plan)`,
    `update stamp set luck = random() where at = (select max(at) from stamp)`,
    `delete from plan where id = (select max(id) from plan) and random() < 0.3`,
  ];
  await Promise.all(
    [0, 1, 2, 3].map(async (writer) => {
      for (let turn = writer; turn < writer + 30; turn++)
        await pools[writer % 2].query(statements[turn % statements.length]);
    }),
  );
  for (const table of ['stamp', 'plan']) {
    const [home, ...others] = await contents(table);
    expect(home.length).toBeGreaterThan(5);
    expect(others).toEqual([home, home]);
  }
});

describe('a statement that waits for a row holds the locks that it would on one server', () => {
  const isWaiting = async (): Promise<boolean> =>
    (await twins.onEachShard('select from pg_locks where not granted')).flat().length > 0;

  /** Another transaction has row 9 and changes rows after it. It then goes on to row 12, in the same order. */
  async function whileWaiting(db: pg.Pool, table: string, text: string) {
    const [holder, waiter] = [await db.connect(), await db.connect()];
    try {
      await holder.query(`begin; update ${table} set amt = 0 where id in (9, 11)`);
      await waiter.query('begin');
      const answer = outcomeOf(waiter, text);
      await waitFor(isWaiting, 'the statement to wait');
      const free = await db.query(`select id from ${table} order by id for update skip locked`);
      const later = await outcomeOf(holder, `select id from ${table} where id = 12 for update nowait`);
      await holder.query('commit');
      return { free: free.rows, later, answer: await answer };
    } finally {
      await holder.query('rollback');
      await waiter.query('rollback');
      holder.release();
      waiter.release();
    }
  }

  test.each([
    ['o', 'select id, amt from o where amt > 0 order by id for share'],
    ['archive', 'select id, amt from archive where tenant in (2, 5, 6) order by id for update'],
    ['archive', 'select id from archive order by id limit 200 for update'],
    ['archive', 'select o.id from archive a join o on a.id = o.id order by 1 for update of o, a'],
    ['o', 'update o set name = null where (tenant, id) in (select tenant, id from o order by id for update)'],
    ['o', 'insert into archive select * from o order by id for update'],
  ])('%s: %s', async (table, text) => {
    const pool = await seeded();
    // Stored in another order than that of their ids.
    const copy = 'insert into archive (id, tenant) select g, g % 7 from generate_series(150, 1, -1) g';
    await Promise.all([pool.query(copy), twins.plain.query(copy)]);
    expect(await whileWaiting(pool, table, text)).toEqual(await whileWaiting(twins.plain, table, text));
  });

  test('and gives up as NOWAIT or lock_timeout say', async () => {
    const pool = await seeded();
    const text = 'select id from o order by id for update';
    await withClient(pool, async (holder) => {
      await holder.query('begin; select from o where id = 9 for update');
      await expect(pool.query(`${text} nowait`)).rejects.toMatchObject({ code: '55P03' });
      await expect(pool.query(`set local lock_timeout = 20; ${text}`)).rejects.toThrow('lock timeout');
      expect((await pool.query(`${text} skip locked`)).rowCount).toBe(29);
      await holder.query('rollback');
    });
  });
});

test('the RETURNING of an INSERT notifies for the rows of every shard, in their order', async () => {
  const heard = (db: pg.Pool): Promise<unknown[]> =>
    withClient(db as Pool, async (client) => {
      const payloads: unknown[] = [];
      client.on('notification', ({ payload }) => payloads.push(payload));
      await client.query('listen made');
      const { command, oid, rows } = await client.query(
        `insert into o (id, tenant) values (1, 1), (2, 2), (3, 5), (4, 1) returning id, pg_notify('made', to_json(o)::text)`,
      );
      await waitFor(() => payloads.length === 4, 'the notifications');
      await client.query('unlisten made');
      return [command, oid, rows, payloads];
    });
  expect(await heard(twins.pool())).toEqual(await heard(twins.plain));
});

test('a commit of reference rows holds no later shard while it waits for an earlier one', async () => {
  // Otherwise two commits could each hold one shard and queue for the other, behind a writer who waits for both.
  const [a, b, c] = ['a', 'b', 'c'].map((name) => twins.cluster.node(name));
  const locks = async (node, granted) =>
    (
      await node.query(
        `select from pg_locks where locktype = 'advisory' and objid = ${REFERENCE_LOCK & 0xffff_ffffn} and granted = ${granted}`,
      )
    ).rowCount;
  const blocker = new pg.Client(b.options);
  await blocker.connect();
  await withClient(twins.pool(), async (client) => {
    await client.query(`begin; insert into stamp (note) values ('in turn')`);
    await blocker.query(`select pg_advisory_lock(${REFERENCE_LOCK})`);
    const committed = client.query('commit');
    await waitFor(async () => (await locks(b, false)) > 0 && (await locks(a, true)) > 0, 'the commit to wait');
    const held = await locks(c, true);
    await blocker.end();
    expect([held, (await committed).command]).toEqual([0, 'COMMIT']);
  });
});

test('a reference row is changed everywhere, even by one who sees it before its commit has reached every shard', async () => {
  let release;
  const held = new Promise((resolve) => (release = resolve));
  let reached;
  const halfCommitted = new Promise((resolve) => (reached = resolve));
  class Slow extends pg.Client {
    query(config, ...rest) {
      if (!config.text?.startsWith('commit prepared')) return super.query(config, ...rest);
      reached();
      void held.then(() => super.query(config, ...rest));
    }
  }
  const insert = twins.pool({ Client: Slow }).query(`insert into plan (name) values ('new')`);
  await halfCommitted;
  const update = outcomeOf(twins.pool(), `update plan set price = 7`);
  const waiting = async () => (await twins.onEachShard(`select from pg_locks where not granted`)).flat().length > 0;
  let isOver = false;
  void update.then(() => (isOver = true));
  await waitFor(async () => isOver || (await waiting()), 'the update to reach the other shards');
  release();
  await insert;
  expect(await update).toMatchObject({ rowCount: 1 });
  expect(await twins.onEachShard('select price from plan')).toEqual([0, 1, 2].map(() => [{ price: '7.00' }]));
});
