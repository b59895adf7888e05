import { spawnSync } from 'node:child_process';

import { rebalance, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';
import { updateMap } from '@pgyard/shard-map';

import { MAX_PAUSE_MS, Site } from './site';

const LAYOUT = {
  schema: `CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE r (id int PRIMARY KEY);
    CREATE TABLE o (id serial PRIMARY KEY, tenant int, m mood, r int REFERENCES r, pad text)`,
  tables: { o: { key: 'tenant' }, r: { reference: true } },
  rows: `INSERT INTO r VALUES (1); INSERT INTO o (tenant, r) SELECT generate_series(1, 100), 1`,
};

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
});
beforeEach(async () => {
  site = await Site.create(cluster, LAYOUT);
});
afterEach(() => site.close());
afterAll(() => cluster?.stop());

test('shard add refuses what would lose rows or could not work, and changes nothing', async () => {
  const refusal = (name, more = {}) => site.add(name, more).catch((error) => error.code);
  expect(await refusal('a', { name: 'again' })).toBe('PGYARD_WRONG_NODE');
  await site.on('b', 'INSERT INTO r VALUES (2)');
  expect(await refusal('b')).toBe('PGYARD_SHARD_NOT_EMPTY');
  await site.on('b', 'DELETE FROM r');

  await site.on('a', `CREATE ROLE clerk LOGIN PASSWORD 'clerk'`);
  await site.on('b', `CREATE ROLE clerk LOGIN PASSWORD 'clerk'`);
  const url = site.url('b').replace(/\/\/.*@/, '//clerk:clerk@');
  const { json } = await site.cli(['shard', 'add', 'b', url, '--yes', '--json']);
  expect(json.error.problems).toContainEqual(
    expect.objectContaining({ code: 'PGYARD_RIGHTS', hint: expect.stringContaining('GRANT') }),
  );

  // A node of our own that is stopped stands for an address which the target cannot reach.
  const other = await startCluster({ shards: { x: {} } });
  try {
    await other.node('x').stop();
    const map = await site.map();
    const { host, port } = other.node('x').options;
    const [home] = map.shards;
    await updateMap(site.plain('a'), map.next({ shards: [{ ...home, peers: { [home.primary]: `${host}:${port}` } }] }));
    expect(await refusal('b')).toBe('PGYARD_PEER_UNREACHABLE');
  } finally {
    await other.stop();
  }
  expect(await cluster.node('b').log()).not.toContain(cluster.node('a').options.password);
  expect(await site.on('b', `SELECT FROM pg_namespace WHERE nspname = 'pgyard'`)).toEqual([]);
});

test('an empty server gets the schema from a pg_dump that is new enough, and otherwise a clear error', async () => {
  await site.on('b', 'DROP TABLE o, r; DROP TYPE mood');
  const missing = await site.add('b', { pgDump: 'no-such-pg_dump' }).catch((error) => error);
  expect([missing.code, missing.message]).toEqual(['PGYARD_PG_DUMP', expect.stringContaining('was not found')]);

  const installed = Number(/\d+/.exec(spawnSync('pg_dump', ['--version'], { encoding: 'utf8' }).stdout ?? '')?.[0]);
  const [{ major }] = await site.on('a', `SELECT current_setting('server_version_num')::int / 10000 AS major`);
  if (!(installed >= major)) {
    await expect(site.add('b')).rejects.toMatchObject({
      code: 'PGYARD_PG_DUMP',
      hint: expect.stringContaining(`${major}`),
    });
    return;
  }
  await site.add('b');
  await rebalance(site.options());
  const { tables } = await verify(site.options());
  expect(tables.filter(({ shard, rows }) => shard === 'b' && rows > 0)).toHaveLength(2);
});

test('a watcher gives half the bytes of a full shard to a spare, and then has nothing to do', async () => {
  // One tenant is as large as all the others together.
  const pad = `(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 50) i)`;
  await site.on(
    'a',
    `INSERT INTO o (tenant, pad) SELECT CASE WHEN i % 2 = 0 THEN 1 ELSE i END, ${pad} FROM generate_series(1, 4000) i`,
  );
  await site.add('b', { spare: true });
  const [{ bytes }] = await site.on('a', 'SELECT pg_database_size(current_database())::float8 AS bytes');
  const watch = async (capacity) => {
    const args = [
      'rebalance',
      '--watch',
      '--capacity',
      String(Math.round(capacity)),
      '--max-pause',
      String(MAX_PAUSE_MS),
    ];
    // The interruption comes during the first round.
    return (await site.cli([...args, '--yes', '--json'], () => Promise.resolve())).json;
  };
  expect((await watch(bytes * 2)).moves).toEqual([]);
  expect((await watch(bytes * 1.1)).moves).toHaveLength(1);
  const [{ n }] = await site.on('b', 'SELECT count(*)::int AS n FROM o');
  expect(Math.abs(n - 2050)).toBeLessThan(300);
  expect((await site.map()).shards[1]).toMatchObject({ weight: 1 });
  expect(await watch(bytes * 1.1)).toMatchObject({ moves: [], warnings: [] });
  expect((await watch(bytes / 2)).warnings).toHaveLength(2);
});

test('a source that cannot publish is refused, with the setting to change', async () => {
  const home = cluster.node('a');
  await home.configure({ wal_level: 'replica' });
  await home.stop();
  await home.start();
  await expect(site.add('b')).rejects.toMatchObject({ hint: expect.stringContaining('set wal_level = logical') });
});
