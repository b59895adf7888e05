import { abort, drainShard, move, rebalance, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';
import { virtualShardOf } from '@pgyard/shard-map/internal';

import { around, Site } from './site';

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

const O = {
  schema: 'CREATE TABLE o (id serial PRIMARY KEY, tenant int, name text); CREATE TABLE r (id int PRIMARY KEY)',
  tables: { o: { key: 'tenant' }, r: { reference: true } },
  rows: 'INSERT INTO o (tenant) SELECT generate_series(1, 100); INSERT INTO r VALUES (1)',
  shards: ['a', 'b'],
};
const count = async (shard, table = 'o') => (await site.on(shard, `SELECT count(*)::int AS n FROM ${table}`))[0].n;
const codeOf = (work) =>
  work.then(
    () => 'no error',
    (error) => error.problems?.map(({ code }) => code).join() ?? error.code,
  );

test('every kind of column and table survives, with changes in mid-move', async () => {
  const large = (seed) => `(SELECT string_agg(md5(i || '${seed}'), '') FROM generate_series(1, 2000) i)`;
  const tables = {
    'Sales."Cu""st"': { key: 'Key' },
    doc: { key: 'k' },
    event: { key: 'k' },
    audit: { key: 'k' },
    plain: { key: 'k' },
  };
  const names = ['"Sales"."Cu""st"', 'doc', 'event', 'audit', 'plain'];
  site = await Site.create(cluster, {
    schema: `CREATE SCHEMA "Sales"; CREATE TYPE mood AS ENUM ('sad', 'glad');
      CREATE TABLE ${names[0]} ("Key" int PRIMARY KEY, m mood[], j json, f float8, b bytea, at timestamptz, i interval);
      CREATE TABLE doc (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, gone int, body text,
        k int NOT NULL REFERENCES ${names[0]} ON DELETE CASCADE, size int GENERATED ALWAYS AS (length(body)) STORED);
      ALTER TABLE doc DROP gone;
      CREATE TABLE plain (k int, id int, body text, PRIMARY KEY (k, id));
      CREATE TABLE event (id int, k int REFERENCES ${names[0]} ON DELETE CASCADE, day int, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
      CREATE TABLE early PARTITION OF event FOR VALUES FROM (0) TO (10); CREATE TABLE late PARTITION OF event DEFAULT;
      CREATE TABLE audit (k int, what text, id uuid PRIMARY KEY DEFAULT gen_random_uuid());
      CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO audit VALUES (coalesce(NEW.k, OLD.k), TG_OP); RETURN NULL; END $$;
      CREATE TRIGGER log AFTER INSERT OR DELETE ON doc FOR EACH ROW EXECUTE FUNCTION log()`,
    tables,
    rows: `INSERT INTO ${names[0]} SELECT k, '{sad,NULL}', '{"a":  1}', 0.1 + k / 3.0, '\\x00ff', now(), '1 mon -2 s' FROM generate_series(1, 40) k;
      INSERT INTO doc (k, body) SELECT k, ${large('doc')} FROM generate_series(1, 40) k;
      INSERT INTO plain SELECT k, k, ${large('plain')} FROM generate_series(1, 40) k;
      INSERT INTO event SELECT k, k, k % 20 FROM generate_series(1, 40) k`,
  });
  await site.add('b');
  const pool = site.pool();
  const keys = Array.from({ length: 40 }, (_, index) => index + 1);
  const isMoving = (key) => virtualShardOf('integer', key, 16) < 8;
  const [[m1, m2, m3], [s1, s2]] = [keys.filter(isMoving), keys.filter((key) => !isMoving(key))];
  const rowsOn = async (...shards) => {
    const sql = names.map((name) => `SELECT md5(t::text) AS row FROM ${name} t`).join(' UNION ALL ');
    return (await Promise.all(shards.map((shard) => site.on(shard, sql))))
      .flat()
      .map(({ row }) => row)
      .sort();
  };
  let expected;
  // After the comparison, which could otherwise save the day.
  const change = async () => {
    await pool.query(`DELETE FROM ${names[0]} WHERE "Key" = ${m1}`);
    await pool.query(`UPDATE event SET day = (day + 10) % 20 WHERE k = ${m2}`);
    await pool.query(`INSERT INTO doc (k, body) VALUES (${m2}, 'new')`);
    for (const table of ['doc', 'plain']) {
      await pool.query(`UPDATE ${table} SET k = ${s2} WHERE k = ${m3}`);
      await pool.query(`UPDATE ${table} SET k = ${m3} WHERE k = ${s1}`);
    }
    expected = await rowsOn('a');
  };
  await move(
    { kind: 'virtual-shards', virtualShards: [0, 1, 2, 3, 4, 5, 6, 7] },
    'b',
    site.options({ 'cut-over': change }),
  );
  expect(await rowsOn('a', 'b')).toEqual(expected);
  expect(await site.on('b', `SELECT size FROM doc WHERE k = ${m3}`)).toEqual([{ size: 64_000 }]);
  await verify(site.options());
  expect(await site.leftovers()).toEqual([]);

  const { rows } = await pool.query(`INSERT INTO doc (k) VALUES (${m2}), (${s1}) RETURNING id`);
  expect(Math.min(...rows.map(({ id }) => id))).toBeGreaterThan(41);
});

test('a key, a range and a list entry move, and draining brings everything back', async () => {
  site = await Site.create(cluster, {
    schema: `${O.schema}; CREATE TABLE span (k int PRIMARY KEY); CREATE TABLE place (k text PRIMARY KEY)`,
    tables: { ...O.tables, span: { key: 'k', distribution: 'spans' }, place: { key: 'k', distribution: 'places' } },
    distributions: {
      spans: { keyType: 'integer', ranges: [{ from: 0, shard: 'a' }] },
      places: { keyType: 'text', list: { a: ["o'hare", 'oslo'] } },
    },
    rows: `${O.rows}; INSERT INTO span SELECT generate_series(0, 99); INSERT INTO place VALUES ('o''hare'), ('oslo')`,
    shards: O.shards,
  });
  const before = (await site.map()).document;
  for (const what of [
    ['--key', '42'],
    ['--distribution', 'spans', '--range', '10..30'],
    ['--distribution', 'places', '--key', "o'hare"],
  ]) {
    expect(await site.cli(['move', ...what, '--to', 'b', '--yes', '--max-pause', '3000'])).toMatchObject({ status: 0 });
  }
  expect([await count('b'), await count('b', 'span'), await count('b', 'place')]).toEqual([1, 20, 1]);
  expect((await site.pool().query('SELECT FROM o WHERE tenant = 42')).rowCount).toBe(1);
  await verify(site.options());

  await drainShard('b', site.options());
  expect([await count('a'), await count('a', 'span'), await count('a', 'place')]).toEqual([100, 100, 2]);
  const { pinnedKeys, distributions } = (await site.map()).document;
  expect([pinnedKeys, distributions[0]]).toEqual([[], before.distributions[0]]);
});

describe('a move that does not finish', () => {
  beforeAll(async () => {
    site = await Site.create(cluster, O);
  });
  afterEach(async () => {
    expect(await site.leftovers()).toEqual([]);
    expect([await count('a'), await count('b')]).toEqual([100, 0]);
    expect((await site.map()).document.move).toBeUndefined();
  });

  test('is shown in rows and bytes by a dry run, and needs --yes', async () => {
    const { json } = await site.cli(['rebalance', '--dry-run', '--json']);
    const { assignment } = (await site.map()).document;
    expect(json).toMatchObject({
      applied: false,
      batches: [{ from: 'a', to: 'b', what: '8 virtual shards' }],
      mapVersion: 1,
    });
    expect([json.rows > 30 && json.rows < 70, json.bytes > json.rows * 30, assignment.includes('b')]).toEqual([
      true,
      true,
      false,
    ]);
    expect(await site.cli(['rebalance'])).toMatchObject({ status: 2, err: expect.stringContaining('--yes') });
  });

  test('warns of each materialized view that reads a sharded table, however indirectly', async () => {
    await site.on(
      'a',
      `CREATE SCHEMA side; CREATE VIEW side.v AS SELECT id FROM o;
      CREATE FUNCTION side.f() RETURNS int8 RETURN (SELECT count(*) FROM o);
      CREATE MATERIALIZED VIEW side."Direct" AS SELECT count(*) FROM o;
      CREATE MATERIALIZED VIEW side.of_view AS TABLE side.v;
      CREATE MATERIALIZED VIEW side.of_function AS SELECT side.f();
      CREATE MATERIALIZED VIEW side.of_reference AS TABLE r`,
    );
    await site.on('b', 'CREATE SCHEMA side; CREATE MATERIALIZED VIEW side.on_target AS SELECT id FROM o');
    const { status, err } = await site.cli(['rebalance', '--dry-run']);
    for (const shard of ['a', 'b']) await site.on(shard, 'DROP SCHEMA side CASCADE');
    const named = [...err.matchAll(/warning: the materialized view side\.(\S+) reads/g)].map(([, name]) => name);
    expect([status, named.sort()]).toEqual([0, ['"Direct"', 'of_function', 'of_view', 'on_target']]);
  });

  test.each([
    ['a', 'ALTER TABLE o SET UNLOGGED', 'ALTER TABLE o SET LOGGED', 'PGYARD_TABLE_UNMOVABLE'],
    ['b', 'ALTER TABLE o ALTER name TYPE varchar(3)', 'ALTER TABLE o ALTER name TYPE text', 'PGYARD_SHARDS_DIFFER'],
    ['a', 'SELECT pgyard.admit_pooled()', 'UPDATE pgyard.fence SET pooled_at = NULL', 'PGYARD_POOLER'],
    [
      'a',
      `SELECT pg_create_physical_replication_slot('s' || i) FROM generate_series(1, 19) i`,
      'SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots',
      'PGYARD_SERVER_SETTING',
    ],
  ])('is refused before any change after, on %s, %s', async (shard, spoil, repair, code) => {
    await site.on(shard, spoil);
    const found = await codeOf(rebalance(site.options()));
    await site.on(shard, repair);
    expect([found, (await site.map()).version]).toEqual([code, 1]);
  });

  test('keeps out other movers and DDL, and is undone by abort', async () => {
    const interrupt = async () => {
      expect(await count('b')).toBeGreaterThan(0);
      expect(await codeOf(abort(site.options()))).toBe('PGYARD_BUSY');
      expect(await codeOf(site.pool().query('ALTER TABLE o ADD extra int'))).toBe('PGYARD_MOVE_UNDER_WAY');
      throw Object.assign(new Error('interrupted'), { code: 'INTERRUPTED' });
    };
    expect(await codeOf(rebalance(site.options({ compare: interrupt }, { batchSize: 4 })))).toBe('INTERRUPTED');
    expect(await site.leftovers()).not.toEqual([]);
    expect(await site.cli(['abort', '--yes'])).toMatchObject({ status: 0, out: expect.stringContaining('undo') });
  });

  test('is undone when its copy differs', async () => {
    const spoil = () =>
      site.on('b', `BEGIN; SET LOCAL session_replication_role = replica; UPDATE o SET name = 'x'; COMMIT`);
    expect(await codeOf(rebalance(site.options({ compare: spoil })))).toBe('PGYARD_CHECKSUM_MISMATCH');
  });

  test('is halved, and in the end undone, when its slot holds back too much', async () => {
    const selection = { kind: 'virtual-shards', virtualShards: [0, 1] } as const;
    const seen = new Set();
    const options = { ...site.options({}, { maxSlotBytes: 1 }), onProgress: ({ batches }) => void seen.add(batches) };
    expect(await codeOf(move(selection, 'b', options))).toBe('PGYARD_SLOT_LIMIT');
    expect(seen).toContain(3);
  });

  test('is undone when a table is altered behind its back', async () => {
    const alter = () => site.on('a', 'ALTER TABLE o ADD extra int DEFAULT 7');
    expect(await codeOf(move(around(1), 'b', site.options({ 'cut-over': alter })))).toBe('PGYARD_SCHEMA_CHANGED');
  });
});
