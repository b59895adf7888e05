import { useTwins } from '../support/twins';
import { reference, sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  `create table o (tenant int, id serial, f float8); create table setting (v text); create table ruled (x int);
   create function setting() returns text language sql stable as $$ select max(v) from setting $$;
   create function orders() returns bigint language sql stable as $$ select count(*) from o $$;
   create function padded(n bigint default orders()) returns bigint language sql as 'select n';
   create table defaulted (tenant int, v text default setting());
   create table counted (n bigint check (n < orders()));
   create rule spread as on insert to ruled do also update o set f = 1;
   create table kind (id int primary key) partition by range (id);
   create table low partition of kind for values from (0) to (10); create table high partition of kind default;
   create table thing (tenant int, kind int references kind on update cascade on delete cascade);
   create view mine as select * from o where tenant = 1`,
  [sharded('o', 'tenant'), sharded('defaulted', 'tenant'), sharded('thing', 'tenant'), reference('kind')],
);
const on = { a: 0, b: 0, c: 0 };
const count = async (db, from) => (await db.query(`select count(*)::int from ${from}`)).rows[0].count;

beforeEach(async () => {
  for (const shard of ['a', 'b', 'c']) {
    on[shard] = tenantOn(twins.map, shard);
    await twins.cluster.node(shard).query(`truncate o, thing, kind restart identity; insert into kind values (1);
      insert into o values (${on[shard]}, 0, pi()); insert into thing values (${on[shard]}, 1)`);
  }
});

test.each([
  ['insert into defaulted (tenant) values ($B)', 'PGYARD_TRIGGER_REACH'],
  ['insert into counted values (2)', 'PGYARD_TRIGGER_REACH'],
  ['alter table o add v text default setting()', 'PGYARD_TRIGGER_REACH'],
  ['insert into ruled values (1)', 'PGYARD_TRIGGER_REACH'],
  ['select padded()', 'PGYARD_KEY_REQUIRED'],
  ['update kind set id = 11', 'PGYARD_KEY_CHANGE'],
  [`select setval('o_id_seq', 2147000000); insert into o (tenant) values ($B)`, 'PGYARD_ID_RANGE'],
])('%s would be wrong on shards, and is refused', async (text, code) => {
  const pool = twins.pool();
  await expect(pool.query(text.replace('$B', on.b))).rejects.toMatchObject({ code });
  expect([await count(pool, 'o where f = pi()'), await count(pool, 'thing')]).toEqual([3, 3]);
});

test('a row that changes shard keeps the digits that the session does not show', async () => {
  const pool = twins.pool();
  await pool.query(`set local extra_float_digits = -5; update o set tenant = ${on.b}`);
  expect(await count(pool, `o where f = pi() and tenant = ${on.b}`)).toBe(3);
});

test('WHERE CURRENT OF goes to the shard of its cursor', () =>
  withClient(twins.pool(), async (client) => {
    await client.query(`begin; declare c cursor for select from o where tenant = ${on.b} for update; fetch c`);
    expect((await client.query('delete from o where current of c returning tenant')).rows).toEqual([{ tenant: on.b }]);
    await client.query('commit');
  }));

test('once DDL has returned, no other pool plans on the old schema', async () => {
  const [author, other] = [twins.pool(), twins.pool()];
  for (const [filter, rows] of [
    ['true', 3],
    [`tenant = ${on.b}`, 1],
    ['true', 3],
  ]) {
    await count(other, 'mine');
    await author.query(`create or replace view mine as select tenant, id, f from o where ${filter}`);
    expect(await count(other, 'mine')).toBe(rows);
  }
});

test('a row that changes shard keeps a column that was added behind the pool’s back', async () => {
  const pool = twins.pool();
  const move = (from, to) => pool.query('update o set tenant = $2 where tenant = $1', [from, to]);
  await move(on.a, on.b);
  await twins.onEachShard(`alter table o add note text; update o set note = 'precious'`);
  await move(on.b, on.c).catch(({ code }) => {
    expect(code).toBe('PGYARD_SCHEMA_CHANGED');
    return move(on.b, on.c);
  });
  expect((await twins.onEachShard(`select from o where note = 'precious'`)).map((rows) => rows.length)).toEqual([
    0, 0, 3,
  ]);
});
