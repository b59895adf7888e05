import { waitFor } from '@pgyard/sandbox';
import { updateMap } from '@pgyard/shard-map';
import { useTwins } from '../support/twins';
import { NODE, reference, sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  `create table o (id int, tenant int); create table line (tenant bigint, id int); create table country (code text);
   create table note (body text); create schema other; create table other.line (tenant int, id int);
   create function orders_of(t int) returns bigint language sql stable as $$ select count(*) from o where tenant = t $$;
   create function purge(t int) returns void language plpgsql as $$ begin delete from o where tenant = t; end $$;
   create function mixed(t int) returns bigint language sql stable as $$ select count(*) from o, note where tenant = t $$`,
  [sharded('o', 'tenant'), sharded('line', 'tenant'), reference('country')],
);
const on = { a: 0, b: 0, c: 0 };
const one = async (db, query) => (await db.query(query)).rows[0];

beforeEach(async () => {
  for (const shard of ['a', 'b', 'c']) {
    on[shard] = tenantOn(twins.map, shard);
    await twins.cluster
      .node(shard)
      .query(`truncate o, line; insert into o values (1, ${on[shard]}); insert into line select tenant, id from o`);
  }
});

test.each([
  ['a literal', () => [`select ${NODE} node from o where tenant = ${on.b}`]],
  ['a parameter', () => [`select ${NODE} node from o where id = $1 and $2 = tenant`, [1, String(on.b)]]],
  ['a join', () => [`select ${NODE} node from o join line l using (tenant) where l.tenant = $1`, [BigInt(on.b)]]],
  [
    'a join condition',
    () => [`select ${NODE} node from o join line l on l.tenant = o.tenant and o.tenant = $1`, [on.b]],
  ],
  ['VALUES', () => [`insert into o values (2, $1) returning ${NODE} node`, [on.b]]],
  ['an UPDATE', () => [`update o set id = 3 where tenant = $1 returning ${NODE} node`, [on.b]]],
])('the key in %s leads to its shard and no other', async (_name, statement) => {
  const pool = twins.pool();
  expect(await pool.explain(...statement())).toMatchObject({ kind: 'single', shards: ['b'] });
  expect((await pool.query(...statement())).rows).toEqual([{ node: 'b' }]);
});

test('a transaction on one shard uses one connection, and no other shard', async () => {
  const pool = twins.pool();
  await withClient(pool, async (client) => {
    await client.query('begin');
    const first = await one(client, `update o set id = 2 where tenant = ${on.c} returning ${NODE} node, now()`);
    await client.query('select from country');
    expect(await one(client, `select ${NODE} node, now()`)).toEqual(first);
    expect(pool.status().nodes.map(({ inFlight }) => inFlight)).toEqual([0, 0, 1]);
    await client.query('commit');
  });
});

test('a name means what the search_path says', () =>
  withClient(twins.pool(), async (client) => {
    await client.query('begin; set local search_path = other');
    expect(await one(client, `insert into line values (${on.b}, 7) returning ${NODE} node`)).toEqual({ node: 'a' });
    expect(await one(client, 'select count(*)::int from line')).toEqual({ count: 1 });
    await client.query('rollback');
    expect(await one(client, 'select count(*)::int from line')).toEqual({ count: 3 });
  }));

test("a route's key fills in where the statement names none, and never overrules it", async () => {
  const pool = twins.pool();
  await pool.withRoute({ key: on.b }, async () => {
    expect(await one(pool, `select ${NODE} node`)).toEqual({ node: 'b' });
    expect((await pool.query('update o set id = 5 where id = 1')).rowCount).toBe(1);
    expect(await one(pool, `select id from o where tenant = ${on.c}`)).toEqual({ id: 1 });
    expect(await one(pool, `select ${NODE} node, count(*) from note`)).toMatchObject({ node: 'a' });
    await pool.query(`insert into country values ('no')`);
  });
  expect(await twins.onEachShard('select count(*)::int from country')).toEqual([0, 1, 2].map(() => [{ count: 1 }]));
  expect(await one(pool, `/* pgyard: shard=b */ select id from o`)).toEqual({ id: 5 });
  await expect(pool.query({ text: 'select 1', route: { shard: 'x' } })).rejects.toMatchObject({
    code: 'PGYARD_SHARD_UNKNOWN',
  });
  await expect(pool.query({ text: 'select from o', route: { key: 'abc' } })).rejects.toMatchObject({
    code: 'PGYARD_ROUTE_INVALID',
  });
});

test("a route's key does not hide the rows of other keys that the statement lists", async () => {
  const pool = twins.pool();
  const values = [[on.b, on.c]];
  await pool.query('insert into o (tenant, id) select unnest($1::int[]), 77', values);
  await pool.withRoute({ key: on.b }, async () => {
    expect((await pool.query('select from o where id = 77 and tenant = any($1)', values)).rowCount).toBe(2);
    expect((await pool.query('delete from o where id = 77 and tenant = any($1)', values)).rowCount).toBe(2);
  });
});

test('a function that uses sharded tables needs a key or a declaration', async () => {
  const pool = twins.pool();
  const text = `select orders_of(${on.b} + 0)::int n`;
  await expect(pool.query(text)).rejects.toMatchObject({ code: 'PGYARD_KEY_REQUIRED' });
  await expect(pool.query('do $$ begin delete from o; end $$')).rejects.toMatchObject({ code: 'PGYARD_KEY_REQUIRED' });
  expect(await one(pool, { text, route: { key: on.b } })).toEqual({ n: 1 });
  await expect(pool.query({ text: `select mixed(${on.b})`, route: { key: on.b } })).rejects.toMatchObject({
    code: 'PGYARD_UNSUPPORTED',
  });
  const declared = twins.pool({ functions: { orders_of: 'local' } });
  expect(await one(declared, 'select sum(orders_of(tenant))::int n from o')).toEqual({ n: 3 });
  await pool.query({ text: `select purge(${on.c})`, route: { key: on.c } });
  expect(await one(pool, 'select count(*)::int n from o')).toEqual({ n: 2 });
});

test('scatter can be forbidden', async () => {
  const pool = twins.pool({ scatter: false });
  await expect(pool.query('select from o')).rejects.toMatchObject({ code: 'PGYARD_SCATTER_FORBIDDEN' });
  expect((await pool.query({ text: 'select from o', route: { scatter: true } })).rowCount).toBe(3);
});

test('an address that leads to another shard is caught before it gets a statement', async () => {
  const { host, port, password } = twins.cluster.node('c').options;
  const pool = twins.pool({ shards: { b: { host, port, password } }, nodeWaitMs: 60_000 });
  await expect(pool.query(`select from o where tenant = ${on.b}`)).rejects.toMatchObject({
    code: 'PGYARD_WRONG_DATABASE',
  });
});

test('a database without a catalog says so', async () => {
  await expect(twins.pool({ database: 'plain' }).query('select 1')).rejects.toMatchObject({
    code: 'PGYARD_NO_CATALOG',
  });
});

test('a shard that is stuck does not starve the others', async () => {
  const pool = twins.pool({ max: 2 });
  const read = (shard) => pool.query('select from o where tenant = $1', [on[shard]]);
  await read('b');
  await withClient(twins.pool(), async (blocker) => {
    await blocker.query({ text: 'begin; lock table o', route: { shard: 'b' } });
    const stuck = Promise.all(Array.from({ length: 20 }, () => read('b')));
    expect((await read('c')).rowCount).toBe(1);
    await blocker.query('rollback');
    await stuck;
  });
});

test('a running pool learns of a new map', async () => {
  const pool = twins.pool();
  await pool.ready();
  await updateMap(twins.cluster.node('a'), twins.map.next({ tables: [...twins.map.tables, sharded('later', 'id')] }));
  await waitFor(() => pool.status().mapVersion === 2, 'map version 2');
});
