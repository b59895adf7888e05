import { createServer } from 'node:net';
import { inspect } from 'node:util';

import { initCluster, parseConfig } from '@pgyard/admin';
import { startCluster } from '@pgyard/sandbox';
import { readMap } from '@pgyard/shard-map';
import { readIdentity } from '@pgyard/shard-map/internal';

const T = 'CREATE TABLE t (k int, v text)';
const SHARDED = { t: { key: 'k' } };
const REFERENCE = { t: { reference: true } };

let cluster;
let a;
let b;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: { replicas: 1 } } });
  [a, b] = [cluster.node('a'), cluster.node('b')];
});
beforeEach(async () => {
  await onBoth('DROP SCHEMA IF EXISTS pgyard, public CASCADE; CREATE SCHEMA public');
  await cluster.caughtUp();
});
afterAll(() => cluster?.stop());

const onBoth = (sql) => Promise.all([a.query(sql), b.query(sql)]);
const shard = (primary, ...replicas) => ({
  primary: cluster.node(primary).url,
  replicas: replicas.map((name) => cluster.node(name).url),
});
const inDatabase = (node, name) => ({ primary: node.url.replace(/[^/]*$/, name) });
const init = (fields, options) => {
  const text = JSON.stringify({ shards: { a: shard('a', 'a1'), b: shard('b', 'b1') }, ...fields });
  return initCluster(parseConfig(text, 'pgyard.json', {}), options);
};
const holdings = async () => {
  const { assignment } = (await readMap(a)).document;
  return ['a', 'b'].map((name) => assignment.filter((owner) => owner === name).length);
};
async function expectUntouched() {
  const results = await onBoth("SELECT FROM pg_namespace WHERE nspname = 'pgyard'");
  expect(results.map((result) => result.rowCount)).toEqual([0, 0]);
}
async function expectRefused(fields, message) {
  await expect(init(fields)).rejects.toThrow(message);
  await expectUntouched();
}

describe('a first init', () => {
  test('spreads empty tables, marks each shard and stores no password', async () => {
    await onBoth(T);
    const { map, warnings } = await init({ tables: { ...SHARDED, later: { key: 'k' } } });
    expect(await holdings()).toEqual([512, 512]);
    expect(await readIdentity(b)).toEqual({ clusterId: map.clusterId, shard: 'b' });
    expect(warnings).toEqual([expect.stringContaining('"later" does not exist yet')]);
    const { rows } = await a.query('SELECT document::text FROM pgyard.map');
    expect(rows[0].document).toContain(`:${b.options.port}/`);
    expect(rows[0].document).not.toContain(a.options.password);
  });

  test('keeps every virtual shard at home when rows are there, even if the other shard has no schema', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (1); CREATE TABLE r AS SELECT 1 AS id`);
    await init({ tables: { ...SHARDED, r: { reference: true } } });
    expect(await holdings()).toEqual([1024, 0]);
  });

  test('changes nothing unless approved', async () => {
    expect(await init({}, { approve: () => false })).toMatchObject({ action: 'create', applied: false });
    await expectUntouched();
  });

  test('turns away a second init while it runs', async () => {
    const approve = async () => {
      await expect(init({})).rejects.toMatchObject({ code: 'PGYARD_BUSY' });
      return true;
    };
    expect(await init({}, { approve })).toMatchObject({ applied: true });
  });
});

describe('nodes', () => {
  test('a replica as primary, and a primary as replica, are both reported', async () => {
    await expectRefused(
      { shards: { a: shard('a1', 'a') } },
      /is a replica, not a primary.*is a primary, not a replica/,
    );
  });

  test("another shard's replica is refused", async () => {
    await expectRefused({ shards: { a: shard('a', 'b1'), b: shard('b') } }, 'is not a replica of');
  });

  test('so is that of a cloned server, and the corrected config then succeeds', async () => {
    const clones = await startCluster({ shards: { x: { replicas: 2 } } });
    try {
      const [original, clone, replica] = clones.nodes;
      await clone.promote();
      const [x, y, replicas] = [{ primary: original.url }, { primary: clone.url }, [replica.url]];
      await expect(init({ shards: { x, y: { ...y, replicas } } })).rejects.toThrow('follows shard x, not shard y');
      await expect(readMap(original)).rejects.toMatchObject({ code: 'PGYARD_NO_CATALOG' });
      const { map } = await init({ shards: { x: { ...x, replicas }, y } });
      expect(await readIdentity(clone)).toEqual({ clusterId: map.clusterId, shard: 'y' });
    } finally {
      await clones.stop();
    }
  });

  test('one database under two addresses is refused', async () => {
    const alias = { primary: a.url.replace(`@${a.options.host}:`, '@localhost:') };
    await expectRefused(
      { shards: { a: shard('a'), b: alias } },
      /shards.b.primary .* is the same database as shards.a/,
    );
  });

  test('two databases on one server are two shards', async () => {
    await a.query('CREATE DATABASE second');
    expect(await init({ shards: { a: shard('a'), b: inDatabase(a, 'second') } })).toMatchObject({ applied: true });
  });

  test('another encoding or locale is refused, and so is a text key outside UTF8', async () => {
    await b.query("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1'");
    await b.query("CREATE DATABASE icu TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'sv'");
    await expectRefused({ shards: { a: shard('a'), b: inDatabase(b, 'latin') } }, 'has the encoding LATIN1');
    await expectRefused({ shards: { a: shard('a'), b: inDatabase(b, 'icu') } }, /has the locale .* ICU sv/);
    await expectRefused({ shards: { b: inDatabase(b, 'latin') }, tables: SHARDED }, 'encoded in LATIN1');
  });

  test('a shard of a running cluster is not taken into another, as home or otherwise', async () => {
    const { map } = await init({});
    await a.query('CREATE DATABASE fresh');
    await expect(init({ shards: { b: shard('b') } })).rejects.toThrow('is already shard b');
    await expect(init({ shards: { x: inDatabase(a, 'fresh'), y: shard('b') } })).rejects.toThrow('is already shard b');
    expect(await readIdentity(b)).toEqual({ clusterId: map.clusterId, shard: 'b' });
  });

  test('a wrong password is reported and not repeated', async () => {
    const primary = a.url.replace(a.options.password, 'not-the-secret');
    const error = await init({ shards: { a: { primary } } }).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'PGYARD_NODE_UNREACHABLE', hint: expect.stringContaining('PGPASSWORD') });
    expect(inspect(error)).not.toContain('not-the-secret');
  });

  test('a silent node fails by the deadline', async () => {
    const silent = createServer((socket) => socket.on('error', () => undefined).resume());
    await new Promise((resolve) => silent.listen(0, '127.0.0.1', resolve));
    const shards = { a: { primary: `postgres://app@127.0.0.1:${silent.address().port}/shop` } };
    await expect(init({ shards }, { timeoutMs: 200 })).rejects.toThrow(/cannot connect to shards.a.primary.*timeout/);
    await new Promise((resolve) => silent.close(resolve));
  });
});

describe('tables', () => {
  test.each([
    ['CREATE TABLE t (k char(3))', 'is of type character(3)'],
    ['CREATE TABLE t (k numeric)', 'is of type numeric'],
    ['CREATE EXTENSION citext; CREATE TABLE t (k citext[])', 'is of type public.citext[]'],
    [
      "CREATE COLLATION ci (provider = icu, locale = 'und-u-ks-level2', deterministic = false); CREATE TABLE t (k text COLLATE ci)",
      'nondeterministic collation',
    ],
    ['CREATE TABLE t (j int, k int GENERATED ALWAYS AS (j + 1) STORED)', 'is a generated column'],
    ['CREATE TABLE t ("K" int)', 'has no column "k"'],
    ['CREATE TABLE "T" (k int)', 'there is no table "t", but there is "T"'],
    ['CREATE VIEW t AS SELECT 1 AS k', 'is no table'],
    ['CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE t PARTITION OF p DEFAULT', 'is part of "p"'],
  ])('refuses %s', async (schema, message) => {
    await onBoth(schema);
    await expectRefused({ tables: SHARDED }, message);
  });

  test('takes a key whose type is a domain over a domain, in a table with an odd name', async () => {
    await onBoth('CREATE DOMAIN id AS uuid; CREATE DOMAIN tenant AS id; CREATE TABLE "a.""b" ("K; --" tenant)');
    expect(await init({ tables: { '"a.""b"': { key: 'K; --' } } })).toMatchObject({ applied: true, warnings: [] });
  });

  test('refuses columns that differ between shards', async () => {
    await a.query(T);
    await b.query('CREATE TABLE t (k text, v text)');
    await expectRefused({ tables: SHARDED }, '"k" integer on shard a, and "k" text on shard b');
  });

  test("refuses a key that is not of its distribution's type", async () => {
    await onBoth(T);
    const distributions = { d: { keyType: 'text', list: { a: ['1'] } } };
    await expectRefused({ distributions, tables: { t: { key: 'k', distribution: 'd' } } }, 'places text keys');
  });
});

describe('rows', () => {
  test('refuses rows that their shard would not own', async () => {
    await onBoth(T);
    await b.query('INSERT INTO t SELECT generate_series(1, 20)');
    await expectRefused({ tables: SHARDED }, '"t" on shard b has rows that this shard would not own');
  });

  test('refuses a NULL key', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (NULL)`);
    await expectRefused({ tables: SHARDED }, 'is NULL');
  });

  test('takes rows that lie where their ranges say, and no others', async () => {
    await onBoth(T);
    await Promise.all([a.query('INSERT INTO t VALUES (9)'), b.query('INSERT INTO t VALUES (10)')]);
    const splitAt = (key) => ({
      distributions: {
        d: {
          keyType: 'integer',
          ranges: [
            { to: key, shard: 'a' },
            { from: key, shard: 'b' },
          ],
        },
      },
      tables: { t: { key: 'k', distribution: 'd' } },
    });
    await expectRefused(splitAt(9), '"k" = "9"');
    expect(await init(splitAt(10))).toMatchObject({ applied: true });
  });

  test('does not take a table for empty because row security hides its rows', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (1); ALTER TABLE t ENABLE ROW LEVEL SECURITY;
      CREATE ROLE app LOGIN PASSWORD 'app'; GRANT USAGE ON SCHEMA public TO app; GRANT SELECT ON t TO app`);
    const primary = a.url.replace(/\/\/.*@/, '//app:app@');
    await expectRefused({ shards: { a: { primary } }, tables: SHARDED }, 'row-level security');
  });
});

describe('reference tables', () => {
  test('are copied to empty shards, parents first, without firing triggers again', async () => {
    await onBoth(`
      CREATE TABLE parent (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, t text, twice int GENERATED ALWAYS AS (id * 2) STORED);
      CREATE TABLE child (parent int REFERENCES parent, at timestamptz DEFAULT clock_timestamp(), f float8 DEFAULT random());
      CREATE FUNCTION mark() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.t = NEW.t || '!'; RETURN NEW; END $$;
      CREATE TRIGGER mark BEFORE INSERT ON parent FOR EACH ROW EXECUTE FUNCTION mark()`);
    await a.query("INSERT INTO parent (t) VALUES (E'é\\t\\n'), (NULL); INSERT INTO child VALUES (1), (1), (2)");
    await init({ tables: { child: { reference: true }, parent: { reference: true } } });
    const [original, copy] = await onBoth(
      'SELECT p::text, c::text FROM parent p JOIN child c ON parent = id ORDER BY 2',
    );
    expect(copy.rows).toHaveLength(3);
    expect(copy.rows).toEqual(original.rows);
    const inserted = await onBoth("INSERT INTO parent OVERRIDING SYSTEM VALUE VALUES (9, 'x') RETURNING t");
    expect(inserted.map(({ rows }) => rows[0].t)).toEqual(['x!', 'x']);
  });

  test('are refused when they differ, and taken when equal in any order', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (1, 'x'), (2, NULL)`);
    await b.query(`${T}; INSERT INTO t VALUES (2, ''), (1, 'x')`);
    await expectRefused({ tables: REFERENCE }, 'differs between the home shard (2 rows) and shard b (2 rows)');
    await b.query('UPDATE t SET v = NULL WHERE k = 2');
    expect(await init({ tables: REFERENCE })).toMatchObject({ applied: true });
  });

  test('must exist on a shard that owns keys', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (1)`);
    await expectRefused({ tables: { ...REFERENCE, later: { key: 'k' } } }, 'does not exist on shard b');
  });

  test('leave no map when a copy fails, and the next run finishes', async () => {
    await a.query(`${T}; INSERT INTO t VALUES (1)`);
    await b.query(`${T}; ALTER TABLE t ADD CONSTRAINT picky CHECK (k > 1)`);
    await expect(init({ tables: REFERENCE })).rejects.toThrow(/shards.b.primary.*picky/);
    await expect(readMap(a)).rejects.toMatchObject({ code: 'PGYARD_NO_CATALOG' });
    await b.query('ALTER TABLE t DROP CONSTRAINT picky');
    const { map } = await init({ tables: REFERENCE });
    expect((await b.query('SELECT k FROM t')).rows).toEqual([{ k: 1 }]);
    expect(await readIdentity(b)).toEqual({ clusterId: map.clusterId, shard: 'b' });
  });
});

describe('a later init', () => {
  let first;
  beforeEach(async () => {
    await onBoth(T);
    first = (await init({ tables: SHARDED })).map;
    for (const node of [a, b]) {
      const owned = first.ownershipSql(first.placementOf('public', 't'), 'integer', node.name, 'k');
      await node.query(`INSERT INTO t SELECT k, k FROM generate_series(1, 20) k WHERE ${owned}`);
    }
  });

  test('changes nothing for the same config, although the home shard now has rows', async () => {
    expect(await init({ tables: SHARDED })).toMatchObject({ action: 'none', applied: false });
    expect(await readMap(a)).toMatchObject({ version: 1, document: first.document });
  });

  test('lists a new table and changes replicas and weights, and moves no virtual shard', async () => {
    const shards = { a: shard('a'), b: { ...shard('b', 'b1'), weight: 5 } };
    await init({ shards, tables: { ...SHARDED, u: { key: 'k' } } });
    const map = await readMap(a);
    expect(map).toMatchObject({ version: 2, clusterId: first.clusterId, shards: [{ replicas: [] }, { weight: 5 }] });
    expect(map.placementOf('public', 'u').kind).toBe('sharded');
    expect(map.document.assignment).toEqual(first.document.assignment);
  });

  test.each([
    ['another key', () => ({ tables: { t: { key: 'v' } } }), 'would not own'],
    ['a table no longer listed', () => ({ tables: {} }), 'no longer lists "t"'],
    ['a sharded table as a reference table', () => ({ tables: REFERENCE }), 'differs between'],
    ['another number of virtual shards', () => ({ virtualShards: 64 }), 'the catalog has 1024'],
    ['a shard left out', () => ({ shards: { a: shard('a') } }), 'the catalog has a, b'],
    ['swapped replicas', () => ({ shards: { a: shard('a', 'b1'), b: shard('b') } }), /is shard b|is not a replica/],
  ])('refuses %s', async (_change, fields, message) => {
    await expect(init({ tables: SHARDED, ...fields() })).rejects.toThrow(message);
    expect((await readMap(a)).version).toBe(1);
  });

  test('refuses an empty database in the place of a shard', async () => {
    await b.query('CREATE DATABASE impostor');
    const shards = { a: shard('a'), b: inDatabase(b, 'impostor') };
    await expect(init({ shards, tables: SHARDED })).rejects.toThrow('is not a shard of this cluster');
  });
});

describe('preparing for writes', () => {
  const accepts = (node, sql) =>
    node.query(sql).then(
      () => true,
      (error) => error.constraint !== 'pgyard_ownership' && error,
    );

  test('guards each shard, also one that an earlier release set up, but not in a dry run', async () => {
    await onBoth(`${T}; CREATE TABLE h (id int)`);
    await init({ tables: SHARDED });
    const accepted = () => Promise.all([a, b].map((node) => accepts(node, 'INSERT INTO t VALUES (1)')));
    expect((await accepted()).sort()).toEqual([false, true]);
    expect(await accepts(b, 'INSERT INTO h VALUES (1)')).toBe(false);

    await onBoth('DROP FUNCTION pgyard.reject_row CASCADE; DROP TABLE pgyard.decision');
    await init({ tables: SHARDED }, { dryRun: true });
    expect(await accepted()).toEqual([true, true]);
    expect(await init({ tables: SHARDED })).toMatchObject({ action: 'none' });
    expect((await accepted()).sort()).toEqual([false, true]);
  });

  test('copies a home table that becomes a reference table past its guard', async () => {
    await onBoth(T);
    await a.query('INSERT INTO t VALUES (1)');
    await init({});
    await init({ tables: REFERENCE });
    expect((await b.query('SELECT k FROM t')).rows).toEqual([{ k: 1 }]);
  });

  test('warns of each constraint that shards cannot enforce, with the way out', async () => {
    await onBoth(
      `CREATE TABLE t (id serial PRIMARY KEY, k int, v text, EXCLUDE (v WITH =)); CREATE TABLE h (t int REFERENCES t)`,
    );
    expect(await init({ tables: SHARDED })).toMatchObject({
      applied: true,
      warnings: [expect.stringMatching(/"t_v_excl".*"k"/)],
    });
  });

  test("moves the home shard's sequences past the ids on other shards, but not into their slices", async () => {
    await onBoth('CREATE TABLE t (id serial, n bigint GENERATED BY DEFAULT AS IDENTITY, k int)');
    const fields = {
      distributions: { far: { keyType: 'integer', list: { a: [1] }, default: 'b' } },
      tables: { t: { key: 'k', distribution: 'far' } },
    };
    await b.query('INSERT INTO t VALUES (70, 1, 2)');
    await init(fields);
    await b.query('INSERT INTO t (k) VALUES (2)');
    await init(fields);
    const { rows } = await a.query(`SELECT nextval('t_id_seq')::int AS id, nextval('t_n_seq')::int AS n`);
    expect(rows).toEqual([{ id: 71, n: 2 }]);
  });
});

test('warns of a shard without prepared transactions', async () => {
  await b.configure({ max_prepared_transactions: '0' });
  await b.stop();
  await b.start();
  const { warnings } = await init({}, { dryRun: true });
  expect(warnings).toEqual([expect.stringMatching(/^shards.b.primary .* max_prepared_transactions = 0/)]);
});
