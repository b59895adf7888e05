import { move, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';

import { contentsOf, failureOf, MOVES, plainTwin, STAYS } from './library';
import { around, Site } from './site';

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} }, settings: { wal_retrieve_retry_interval: '100ms' } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

const IDENTITIES_SQL = `SELECT relname, relreplident FROM pg_class
  WHERE relnamespace = 'public'::regnamespace AND relkind = 'r' ORDER BY 1`;

test('tables with no replica identity move under changes, and get their own back', async () => {
  const sharded = ['bare', 'nothing', 'deferring', 'spare', 'computed'];
  const layout = {
    schema: `CREATE TABLE bare (k int, n int, v numeric DEFAULT 1.0);
      CREATE TABLE nothing (k int, n int PRIMARY KEY); ALTER TABLE nothing REPLICA IDENTITY NOTHING;
      CREATE TABLE deferring (k int, n int, PRIMARY KEY (k, n) DEFERRABLE);
      CREATE TABLE spare (k int, n int NOT NULL UNIQUE, body json DEFAULT '{}');
      CREATE TABLE computed (k int, n int NOT NULL UNIQUE, twice int GENERATED ALWAYS AS (n * 2) STORED);
      CREATE TABLE word (n int)`,
    tables: { ...Object.fromEntries(sharded.map((name) => [name, { key: 'k' }])), word: { reference: true } },
    rows: `${sharded.map((name) => `INSERT INTO ${name} VALUES (${MOVES}, 1), (${MOVES}, 2), (${STAYS}, 3)`).join(';')};
      INSERT INTO bare TABLE bare; INSERT INTO word VALUES (1), (1), (2)`,
  };
  site = await Site.create(cluster, layout);
  const [twin, before] = [await plainTwin(site, layout), await site.on('a', IDENTITIES_SQL)];
  const onBoth = (sql) => Promise.all([site.plain('a').query(sql), twin.query(sql)]);
  const first = (table) => `ctid = (SELECT min(ctid) FROM ${table} WHERE n = 1)`;
  await site.add('b', {}, site.options({ 'cut-over': () => onBoth(`UPDATE word SET n = 5 WHERE ${first('word')}`) }));
  const changes = sharded.map(
    (name) => `UPDATE ${name} SET n = 9 WHERE ${first(name)}; DELETE FROM ${name} WHERE n = 2`,
  );
  const change = () => onBoth(`SET LOCAL pgyard.claims = outside; ${changes.join(';')}`);
  await move(around(MOVES), 'b', site.options({ 'cut-over': change }));
  const names = [...sharded, 'word'];
  const expected = await contentsOf(twin, names).finally(() => twin.end());
  expect(await contentsOf(site.pool(), names)).toEqual(expected);
  expect(await site.on('b', 'SELECT n FROM bare ORDER BY 1')).toEqual([{ n: 1 }, { n: 9 }]);
  for (const shard of ['a', 'b']) expect(await site.on(shard, IDENTITIES_SQL)).toEqual(before);
  await verify(site.options());
});

test('a batch is undone if the target has changed the wrong one of two equal rows', async () => {
  site = await Site.create(cluster, {
    schema: 'CREATE TABLE price (k int, v numeric)',
    tables: { price: { key: 'k' } },
    rows: `INSERT INTO price VALUES (${MOVES}, 1.0), (${MOVES}, 1.00)`,
    shards: ['a', 'b'],
  });
  const options = site.options({ 'cut-over': () => site.on('a', 'DELETE FROM price WHERE scale(v) = 2') });
  expect(await failureOf(move(around(MOVES), 'b', options))).toMatchObject({ code: 'PGYARD_CHECKSUM_MISMATCH' });
  expect((await site.pool().query('SELECT v FROM price')).rows).toEqual([{ v: '1.0' }]);
});

test('rows that cannot be compared move only while none of them changes', async () => {
  site = await Site.create(cluster, {
    schema: 'CREATE TABLE event (k int, body json)',
    tables: { event: { key: 'k' } },
    rows: `INSERT INTO event VALUES (${MOVES}, '1')`,
    shards: ['a', 'b'],
  });
  const during = (sql) => move(around(MOVES), 'b', site.options({ 'cut-over': () => site.on('a', sql) }));
  expect(await failureOf(during(`UPDATE event SET body = '2'`))).toMatchObject({
    code: 'PGYARD_NO_REPLICA_IDENTITY',
    message: expect.stringContaining('public.event'),
  });
  const { warnings } = await during(`INSERT INTO event VALUES (${MOVES}, '3')`);
  expect(warnings).toEqual([expect.stringContaining('undoes the batch')]);
  expect(await site.on('b', 'SELECT body FROM event')).toEqual([{ body: 2 }, { body: 3 }]);
});
