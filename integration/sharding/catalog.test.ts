import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { loadConfig } from '@pgyard/admin';
import { startCluster } from '@pgyard/sandbox';
import { readMap, ShardMap, updateMap } from '@pgyard/shard-map';
import { createCatalog, readIdentity, readMapVersion, writeIdentity } from '@pgyard/shard-map/internal';
import { Client } from 'pg';

const FORMAT_1 = join(__dirname, '..', 'fixtures', 'format-1');
const newMap = () => ShardMap.create({ shards: [{ name: 'a', primary: 'postgres://db-a/shop' }] });

let cluster;
let home;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 } } });
  home = cluster.node('a');
});
beforeEach(() => home.query('DROP SCHEMA IF EXISTS pgyard CASCADE'));
afterAll(() => cluster?.stop());

test('a catalog and a config of format 1 place keys where they always did', async () => {
  await home.query(readFileSync(join(FORMAT_1, 'catalog.sql'), 'utf8'));
  const map = await readMap(home);
  expect(map).toMatchObject({ version: 3, home: 'a', virtualShards: 8 });
  expect(await readIdentity(home)).toEqual({ clusterId: map.clusterId, shard: 'a' });

  const owners = (schema, table, type, keys) =>
    keys.map((key) => map.ownerOf(map.placementOf(schema, table), type, key));
  const { rows } = await home.query(
    'SELECT k, (hashint4extended(k, 0) & 7)::int AS bucket FROM generate_series(1, 50) k',
  );
  expect(
    owners(
      'public',
      'customer',
      'integer',
      rows.map(({ k }) => k),
    ),
  ).toEqual(rows.map(({ bucket }) => 'babbbbab'[bucket]));
  expect(owners('public', 'customer', 'integer', [9007199254740993n])).toEqual(['a']);
  expect(owners('sales', 'Office', 'text', ['de', 'us'])).toEqual(['b', 'a']);
  expect(owners('public', 'ledger', 'integer', [2019, 2020])).toEqual(['b', 'a']);

  const { shards, tables, distributions } = (await loadConfig(join(FORMAT_1, 'pgyard.json'), {})).map.document;
  expect(map.document).toMatchObject({ shards, tables, distributions });
  await updateMap(home, map.next({}));
  expect(await readMapVersion(home)).toBe(4);
});

test('a role with no rights reads it on a replica, with its own type parsers and search_path, and cannot change it', async () => {
  const map = newMap();
  await createCatalog(home, map);
  await writeIdentity(home, { clusterId: map.clusterId, shard: 'a' });
  await home.query("CREATE ROLE app LOGIN PASSWORD 'app'; ALTER ROLE app SET search_path = nowhere");
  await cluster.caughtUp();
  const types = { getTypeParser: (oid) => (oid === 25 ? Buffer.from : () => 'mangled') };
  const [primary, replica] = cluster.nodes.map(
    (node) => new Client({ ...node.options, user: 'app', password: 'app', types }),
  );
  await Promise.all([primary.connect(), replica.connect()]);
  try {
    expect((await readMap(replica)).document).toEqual(map.document);
    expect(await readMapVersion(replica)).toBe(1);
    expect(await readIdentity(replica)).toEqual({ clusterId: map.clusterId, shard: 'a' });
    await expect(updateMap(primary, map.next({}))).rejects.toMatchObject({ code: '42501' });
  } finally {
    await Promise.all([primary.end(), replica.end()]);
  }
});

test('of several changes to one version, exactly one is stored', async () => {
  const map = newMap();
  await createCatalog(home, map);
  const changes = [2, 3, 4, 5].map((weight) => map.next({ shards: [{ ...map.shards[0], weight }] }));
  const outcomes = await Promise.all(changes.map((next) => updateMap(home, next).catch((error) => error.code)));
  expect(outcomes.filter((code) => code === 'PGYARD_MAP_CONFLICT')).toHaveLength(3);
  expect((await readMap(home)).document).toEqual(changes[outcomes.indexOf(undefined)].document);
});

test("another cluster's map and identity are not stored", async () => {
  const [ours, theirs] = [newMap(), newMap()];
  await createCatalog(home, ours);
  await writeIdentity(home, { clusterId: ours.clusterId, shard: 'a' });
  await expect(updateMap(home, theirs.next({}))).rejects.toThrow('another cluster');
  await expect(writeIdentity(home, { clusterId: theirs.clusterId, shard: 'a' })).rejects.toThrow('another cluster');
});

test('a database with no catalog says so', async () => {
  await expect(readMap(home)).rejects.toMatchObject({ code: 'PGYARD_NO_CATALOG' });
  expect(await readIdentity(home)).toBeUndefined();
});

test('a newer format is neither read nor overwritten', async () => {
  const map = newMap();
  await createCatalog(home, map);
  await home.query('UPDATE pgyard.map SET format = 3');
  for (const use of [readMap, readMapVersion, (db) => updateMap(db, map.next({}))]) {
    await expect(use(home)).rejects.toMatchObject({ code: 'PGYARD_CATALOG_FORMAT', hint: 'upgrade pgyard.' });
  }
});

test.each([
  'DELETE FROM pgyard.map',
  "UPDATE pgyard.map SET document = '{}'",
  `UPDATE pgyard.map SET document = jsonb_set(document, '{assignment,5}', '"gone"')`,
])('a catalog is reported as damaged after %s', async (damage) => {
  await createCatalog(home, newMap());
  await home.query(damage);
  await expect(readMap(home)).rejects.toMatchObject({ code: 'PGYARD_CATALOG_DAMAGED' });
});
