import { updateMap } from '@pgyard/shard-map';
import fc from 'fast-check';
import { outcomeOf, useTwins } from '../support/twins';
import { sharded, tenantOn } from '../support/yard';

const twins = useTwins(
  'create table o (id int, tenant bigint, amt numeric); create table login (name text, visits int)',
  [sharded('o', 'tenant'), sharded('login', 'name')],
);

test('statements that differ only in their literals each reach their own rows', async () => {
  const pool = twins.pool();
  const tenant = fc.constantFrom(
    ...'1 2 3 4 5 6 007 7 5.0 4294967297 9007199254740993'.split(' '),
    `'3'`,
    `' 4'`,
    `'x'`,
  );
  const name = fc.constantFrom(
    ...['ann', 'bob', "o'hara", 'é', '', '7', '007', 'a\\b'].map((text) => `'${text.replaceAll("'", "''")}'`),
    '7',
    '007',
  );
  const statement = fc.oneof(
    fc.tuple(fc.nat(999), tenant).map(([id, key]) => `insert into o values (${id}, ${key}, 1.5)`),
    fc.tuple(fc.nat(9), tenant).map(([amt, key]) => `update o set amt = amt + ${amt} where tenant = ${key}`),
    fc.tuple(tenant, tenant).map(([a, b]) => `select id, amt from o where tenant in (${a}, ${b}) order by 1, 2`),
    fc.tuple(tenant, fc.nat(3)).map(([key, n]) => `select id from o where tenant = ${key} order by id limit ${n}`),
    fc
      .tuple(tenant, fc.constantFrom(1, 2))
      .map(([key, by]) => `select id, -id from o where tenant = ${key}::int8 order by ${by}`),
    name.map((key) => `insert into login values (${key}, 1)`),
    name.map((key) => `select count(*) from login where name = ${key}`),
    name.map((key) => `delete from login where name = ${key}::text and visits > 1`),
  );
  for (const text of fc.sample(statement, { seed: 5, numRuns: 600 }))
    expect([text, await outcomeOf(pool, text)]).toEqual([text, await outcomeOf(twins.plain, text)]);
  for (const text of ['select * from o order by 1, 2, 3', 'select name, count(*) from login group by 1 order by 1'])
    expect(await outcomeOf(pool, text)).toEqual(await outcomeOf(twins.plain, text));
});

test('one that a shard turns away is planned again with its own literals, and reported as a retry', async () => {
  const retries = [];
  const pool = twins.pool().on('retry', (event) => retries.push(event));
  const insert = (tenant) => pool.query(`insert into o (id, tenant) values (-1, ${tenant})`);
  const first = tenantOn(twins.map, 'a', 100);
  const tenants = [first, tenantOn(twins.map, 'a', first), tenantOn(twins.map, 'c', 100)];
  await pool.ready();
  await insert(tenants[0]);
  await insert(tenants[1]);
  const newer = twins.map.next({});
  await twins.cluster
    .node('c')
    .query('update pgyard.fence set floor = $1, document = $2', [newer.version, newer.document]);
  await insert(tenants[2]);
  await updateMap(twins.cluster.node('a'), (twins.map = newer));
  const stored = await twins.onEachShard('select tenant::int from o where id = -1 order by 1');
  expect(stored.map((rows) => rows.map(({ tenant }) => tenant))).toEqual([tenants.slice(0, 2), [], [tenants[2]]]);
  expect(retries).toMatchObject([{ shard: 'c', cause: 'error', errorCode: 'PGYARD_MAP_CHANGED' }]);
});
