import { drainShard, move, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';
import { canonicalKey } from '@pgyard/shard-map';
import { virtualShardOf } from '@pgyard/shard-map/internal';

import { peerOf, Site } from './site';

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

const HALF = { kind: 'virtual-shards', virtualShards: [0, 1, 2, 3, 4, 5, 6, 7] } as const;
const rowsOn = async (tables: string[], ...shards: string[]) => {
  const sql = tables.map((name) => `SELECT '${name}' || t::text AS row FROM ${name} t`).join(' UNION ALL ');
  return (await Promise.all(shards.map((shard) => site.on(shard, sql))))
    .flat()
    .map(({ row }) => row)
    .sort();
};

test('tables with every key type move while they change, and come back', async () => {
  const time = `timestamptz '2024-01-01 00:00Z' + n * interval '25 hours 0.25 seconds'`;
  const keys = {
    mail: ['citext', `'Émile' || n`],
    tenant: ['positive', 'n'],
    day: ['date', time],
    stamp: ['timestamp(3)', time],
    instant: ['timestamptz', time],
    year: ['timestamptz', time],
    region: ['citext', `(ARRAY['DE', 'de', 'Fr'])[n % 3 + 1]`],
  };
  const names = Object.keys(keys);
  const insert = (from: number, to: number) =>
    names.map((name) => `INSERT INTO ${name} SELECT ${keys[name][1]}, n, 0 FROM generate_series(${from}, ${to}) n`);
  const distributions = { year: 'years', region: 'regions' };
  site = await Site.create(cluster, {
    schema: `CREATE EXTENSION citext; CREATE DOMAIN positive AS int CHECK (VALUE > 0);
      ${names.map((name) => `CREATE TABLE ${name} (k ${keys[name][0]}, n int UNIQUE, v int, PRIMARY KEY (k, n))`).join(';')}`,
    tables: Object.fromEntries(names.map((name) => [name, { key: 'k', distribution: distributions[name] }])),
    distributions: {
      years: { keyType: 'timestamptz', ranges: [{ shard: 'a' }] },
      regions: { keyType: 'citext', list: { a: ['DE', 'fr'] } },
    },
    rows: `${insert(1, 40).join(';')}; INSERT INTO day VALUES ('infinity', -1), ('-infinity', -2), ('0044-03-15 BC', -3)`,
  });
  await site.add('b');
  const pool = site.pool({ options: '-c TimeZone=Asia/Kolkata' });
  let [round, expected] = [0, []];
  const seen = async () => {
    const sql = names.map((name) => `SELECT '${name}' || ROW(k, n, v) AS row FROM ${name}`).join(' UNION ALL ');
    return (await pool.query(sql)).rows.map(({ row }) => row).sort();
  };
  // After the comparison, which could otherwise save the day.
  const change = async () => {
    round++;
    for (const sql of insert(40 * round + 1, 40 * round + 40)) await pool.query(sql);
    for (const name of names)
      await pool.query(`UPDATE ${name} SET v = v + 1; DELETE FROM ${name} WHERE n % 9 = ${round}`);
    await pool.query(`UPDATE mail SET k = k || 'X' WHERE n < 20; UPDATE day SET k = k + 1000 WHERE n < 20`);
    expected = await seen();
  };
  for (const selection of [
    HALF,
    { kind: 'range', distribution: 'years', from: '2024-01-20 12:00+02' },
    { kind: 'entry', distribution: 'regions', key: 'De' },
  ] as const) {
    await move(selection, 'b', site.options({ 'cut-over': change }));
    expect(await seen()).toEqual(expected);
    await verify(site.options());
  }
  for (const name of names) expect(await rowsOn([name], 'b')).not.toEqual([]);
  expect((await pool.query(`SELECT DISTINCT v FROM mail WHERE n < 20`)).rows).toEqual([{ v: 3 }]);

  const before = await rowsOn(names, 'a', 'b');
  await move({ kind: 'key', key: 'émile30' }, 'b', site.options());
  await move({ kind: 'key', key: '2024-02-01', keyType: 'date' }, 'b', site.options());
  await verify(site.options());
  await drainShard('b', site.options());
  expect(await rowsOn(names, 'a')).toEqual(before);
  expect(await site.leftovers()).toEqual([]);
}, 180_000);

test("a table that is published whole leaves the target's own rows alone", async () => {
  const keys = Array.from({ length: 60 }, (_, n) => `k${n}`);
  const keyIn = (shard: number) =>
    keys.find((key) => virtualShardOf('citext', canonicalKey('citext', key), 16) === shard);
  const [theirs, moving, staying] = [0, 1, 2].map(keyIn);
  site = await Site.create(cluster, {
    schema: 'CREATE EXTENSION citext; CREATE TABLE mail (id serial PRIMARY KEY, k citext, v int)',
    tables: { mail: { key: 'k' } },
    rows: `INSERT INTO mail VALUES (1, '${staying}', 0), (2, '${staying}', 0), (3, '${moving}', 0), (4, '${staying}', 0)`,
  });
  await site.add('b');
  await move({ kind: 'virtual-shards', virtualShards: [0] }, 'b', site.options());
  await site.on('b', `INSERT INTO mail VALUES (1, '${theirs}', 0), (2, '${theirs}', 0)`);
  const change = async () => {
    await site.on('a', 'UPDATE mail SET v = 1 WHERE id = 1; DELETE FROM mail WHERE id = 2');
    await site.on(
      'b',
      `BEGIN; SET LOCAL session_replication_role = replica; INSERT INTO mail VALUES (9, '${theirs}', 0); COMMIT`,
    );
    await expect(
      site.pool().query(`UPDATE mail SET k = '${moving}' WHERE id = 4 AND k = '${staying}'`),
    ).rejects.toMatchObject({
      code: 'PGYARD_KEY_CHANGE',
    });
  };
  await move({ kind: 'virtual-shards', virtualShards: [1] }, 'b', site.options({ 'cut-over': change }));
  expect(await rowsOn(['mail'], 'a')).toEqual([`mail(1,${staying},1)`, `mail(4,${staying},0)`]);
  expect(await rowsOn(['mail'], 'b')).toEqual([
    `mail(1,${theirs},0)`,
    `mail(2,${theirs},0)`,
    `mail(3,${moving},0)`,
    `mail(9,${theirs},0)`,
  ]);
});

test('a table that is published whole does not move to where another subscription fills it', async () => {
  site = await Site.create(cluster, {
    schema: 'CREATE EXTENSION citext; CREATE TABLE mail (k citext PRIMARY KEY)',
    tables: { mail: { key: 'k' } },
  });
  await site.add('b');
  await site.on('a', 'CREATE PUBLICATION own FOR TABLE mail');
  const { user, password } = cluster.node('a').options;
  const source = `postgres://${user}:${password}@${peerOf(cluster.node('a'))}/${site.database}`;
  await site.on(
    'b',
    `CREATE SUBSCRIPTION own CONNECTION '${source}' PUBLICATION own WITH (enabled = false, create_slot = false)`,
  );
  await expect(move(HALF, 'b', site.options())).rejects.toMatchObject({
    code: 'PGYARD_TABLE_UNMOVABLE',
    message: expect.stringContaining('filled by a subscription'),
  });
});
