import { KnexClient } from '@pgyard/knex';
import { move } from '@pgyard/rebalancer';
import { startCluster, waitFor, type Cluster } from '@pgyard/sandbox';
import { knex, type Knex } from 'knex';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { around, Site } from '../moves/site';
import { createRoles, urlAs } from '../rights/roles';
import { debianPostgres } from '../support/debian-postgres.cjs';
import { tenantOn, withClient } from '../support/yard';
import { init, SCHEMA, TABLES } from './site';

const BOTH = ['ddl', 'writes'];
const REFUSED = { code: '55000', constraint: 'pgyard_routers_only', message: expect.stringContaining('pgyard run') };
const TRIGGERS = `SELECT evtname FROM pg_event_trigger UNION ALL SELECT tgname FROM pg_trigger WHERE tgname = 'PGYARD_routers_only'`;

let cluster: Cluster, site: Site, onA: number, onB: number;
const sites: Site[] = [];

async function newSite(more = {}) {
  sites.push(await Site.create(cluster, { schema: SCHEMA, tables: TABLES, shards: ['a', 'b'], ...more }));
  return sites.at(-1);
}

/** Runs the statements in a new session, straight on a server. */
async function direct(where: Site, node: string, ...statements: string[]) {
  const client = new pg.Client(where.url(node));
  await client.connect();
  try {
    for (const sql of statements) await client.query(sql);
  } finally {
    await client.end();
  }
}

async function refused(where: Site, node: string, ...statements: string[]) {
  const error = await direct(where, node, ...statements).catch((failure) => failure);
  expect({ statements, ...error, message: error?.message }).toMatchObject({ statements, ...REFUSED });
}

const findings = async (where: Site) =>
  (await where.cli(['doctor', '--only', 'schema,guards', '--json'])).json.findings.map(({ message }) => message);

beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
  await createRoles(cluster, { app: '', deploy: '' });
  site = await newSite({ schema: `${SCHEMA}; GRANT ALL ON t TO app`, routersOnly: BOTH });
  const map = await site.map();
  [onA, onB] = [tenantOn(map, 'a'), tenantOn(map, 'b')];
});
afterEach(() => Promise.all(sites.map((one) => one.close())));
afterAll(() => cluster?.stop());

describe("a connection that is not a router's", () => {
  test.each(['a', 'b'])('cannot write a listed table on shard %s, even if no row matches', async (node) => {
    for (const sql of [
      `INSERT INTO t VALUES (${node === 'a' ? onA : onB})`,
      'UPDATE t SET n = 1 WHERE false',
      'DELETE FROM r',
      'TRUNCATE t',
      'DELETE FROM p1',
      'MERGE INTO t USING r ON k = id WHEN MATCHED THEN DELETE',
      'COPY t FROM PROGRAM $$true$$',
      'WITH gone AS (DELETE FROM p RETURNING 1) SELECT FROM gone',
    ])
      await refused(site, node, sql);
  });

  test('cannot run DDL, and leaves nothing of it behind', async () => {
    await site.pool().query('CREATE INDEX kept ON t (n)');
    for (const sql of [
      'ALTER TABLE t ADD extra int',
      'CREATE TABLE other (id int)',
      'CREATE SCHEMA drizzle',
      'DROP TABLE unlisted',
      'GRANT SELECT ON r TO app',
      `CREATE TYPE mood AS ENUM ('sad')`,
      `DO $$ BEGIN EXECUTE 'COMMENT ON TABLE t IS NULL'; END $$`,
      'CREATE INDEX CONCURRENTLY half ON t (n)',
      'DROP INDEX CONCURRENTLY kept',
    ]) {
      await refused(site, 'a', sql);
      await refused(site, 'b', 'CREATE TEMP TABLE mine ()', sql);
    }
    await refused(site, 'a', 'CREATE TEMP TABLE mine ()', 'BEGIN', 'DROP TABLE mine, unlisted');
    const indexes = `SELECT indexrelid::regclass::text AS name FROM pg_index WHERE indrelid = 't'::regclass AND indisvalid
      UNION ALL SELECT 'invalid' FROM pg_index WHERE NOT indisvalid ORDER BY 1`;
    for (const node of ['a', 'b']) expect(await site.on(node, indexes)).toEqual([{ name: 'kept' }, { name: 't_pkey' }]);
  });

  test('may use temporary objects and the rows of unlisted tables, and do maintenance', async () => {
    await site.pool().query('CREATE MATERIALIZED VIEW m AS TABLE unlisted; CREATE UNIQUE INDEX ON m (id)');
    await direct(
      site,
      'a',
      'DROP TABLE IF EXISTS mine',
      'CREATE TEMP TABLE mine (id serial PRIMARY KEY, n int DEFAULT 1, m int CHECK (m > 0))',
      'CREATE INDEX mine_n ON mine (n); DROP INDEX mine_n; ALTER TABLE mine DROP n, ADD o text, ALTER m TYPE bigint',
      'CREATE TRIGGER quiet BEFORE UPDATE ON mine FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()',
      'CREATE TEMP VIEW seen AS TABLE t; SELECT * INTO TEMP copied FROM t; CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1',
      'DROP TRIGGER quiet ON mine; DROP VIEW seen; DROP TABLE mine; DROP FUNCTION pg_temp.f',
      'INSERT INTO unlisted VALUES (1); DELETE FROM unlisted; SELECT FROM t FOR UPDATE',
      'REFRESH MATERIALIZED VIEW m',
      'REFRESH MATERIALIZED VIEW CONCURRENTLY m',
      'VACUUM ANALYZE t',
      'REINDEX TABLE CONCURRENTLY t',
    );
  });

  test('gets round it with the SET of the hint, for as long as that lasts', async () => {
    const { hint } = await direct(site, 'b', 'DELETE FROM t').catch((error) => error);
    const set = hint.slice(hint.indexOf('SET'));
    await direct(site, 'b', set, 'DELETE FROM t', 'CREATE TABLE local ()', 'DROP TABLE local');
    await refused(site, 'b', set, 'DELETE FROM t', 'RESET ALL', 'DELETE FROM t');
  });
});

describe('a pool', () => {
  test.each([false, true])('writes in every way, with multiplex %s', async (multiplex) => {
    const pool = site.pool({ multiplex });
    await pool.query('TRUNCATE t, r');
    await Promise.all([onA, onB].map((k) => pool.query('INSERT INTO t VALUES ($1, 0)', [k])));
    await pool.query(`INSERT INTO r VALUES (1, 'one')`);
    await pool.query({ text: 'UPDATE t SET n = n + 1', route: { shard: 'b' } });
    await withClient(pool, async (client) => {
      for (const sql of ['RESET ALL', 'DISCARD ALL', 'SET ROLE app', 'BEGIN', 'RESET ALL', 'COMMIT', 'RESET ROLE']) {
        await client.query(sql);
        await client.query('UPDATE t SET n = n + 1');
      }
      await client.query('SELECT pg_advisory_unlock_all()');
      await pipeline(Readable.from([`${onA}\t1\n${onB}\t1\n`]), client.query(copyFrom('COPY p FROM STDIN')));
    });
    expect([await site.on('a', 'SELECT n FROM t'), await site.on('b', 'SELECT n FROM t')]).toEqual([
      [{ n: 7 }],
      [{ n: 8 }],
    ]);
  });

  test('keeps the triggers in place through its DDL', async () => {
    const pool = site.pool();
    for (const sql of [
      'CREATE TABLE later (k int)',
      'CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (10) TO (20)',
      'CREATE TABLE p3 (LIKE p)',
      'ALTER TABLE p ATTACH PARTITION p3 FOR VALUES FROM (20) TO (30)',
      'ALTER TABLE p DETACH PARTITION p2',
      'ALTER TABLE t DISABLE TRIGGER ALL',
      'ALTER TABLE r DISABLE TRIGGER USER',
      'ALTER TABLE p DISABLE TRIGGER ALL',
      'CREATE UNIQUE INDEX CONCURRENTLY once ON t (n)',
      'DROP INDEX CONCURRENTLY once',
    ])
      await pool.query(sql);
    for (const node of ['a', 'b']) {
      for (const table of ['later', 'p1', 'p3', 't', 'r']) await refused(site, node, `DELETE FROM ${table}`);
      await direct(site, node, 'DELETE FROM p2');
    }
    expect(await findings(site)).toEqual([]);
  });

  test('that is new can write an unlisted table whose rows cascade to a listed one', async () => {
    const schema = `${SCHEMA}; ALTER TABLE r ADD owner int REFERENCES unlisted ON DELETE CASCADE`;
    const rows = `INSERT INTO unlisted VALUES (1); CREATE TABLE plain (id int);
      CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN CREATE TABLE made (); RETURN NULL; END';
      CREATE TRIGGER touch AFTER INSERT ON plain FOR EACH ROW EXECUTE FUNCTION touch()`;
    const one = await newSite({ schema, rows, shards: ['a'], routersOnly: BOTH });
    await one.pool().query('DELETE FROM unlisted');
    await one.pool().query('INSERT INTO plain VALUES (1)');
  });
});

test('migrate and Knex work', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'pgyard-bypass-'));
  const db = knex({ client: KnexClient, connection: site.poolConfig(), sharding: true } as Knex.Config);
  try {
    writeFileSync(join(directory, '1_add.sql'), 'ALTER TABLE t ADD one int; UPDATE t SET one = 1');
    writeFileSync(join(directory, '2_index.sql'), 'CREATE INDEX CONCURRENTLY by_one ON t (one)');
    expect(await site.cli(['migrate', directory, '--yes'])).toMatchObject({ status: 0 });
    await db.schema.alterTable('t', (table) => table.integer('two'));
    await db('t').update({ two: 2 });
  } finally {
    await db.destroy();
    rmSync(directory, { recursive: true });
  }
  expect(await site.on('b', 'SELECT one, two FROM t')).toEqual([{ one: 1, two: 2 }]);
});

test('doctor finds triggers that have gone, and init puts them back', async () => {
  await direct(
    site,
    'b',
    'SET pgyard.routers_only = off',
    'DROP TRIGGER "PGYARD_routers_only" ON t; ALTER EVENT TRIGGER pgyard_routers_only_sql_drop DISABLE',
  );
  expect(await findings(site)).toEqual([
    expect.stringContaining('shard b accepts DDL'),
    expect.stringContaining('shard b accepts writes of public.t'),
  ]);
  expect((await init(site, { routersOnly: ['writes', 'ddl'] })).action).toBe('none');
  expect(await findings(site)).toEqual([]);
});

test('init turns it on and off under a pool that keeps writing', async () => {
  const live = await newSite();
  const pool = live.pool();
  await pool.query(`INSERT INTO t VALUES (${onA}, 0), (${onB}, 0)`);
  let isOn = false;
  const turningOn = init(live, { routersOnly: BOTH }).finally(() => (isOn = true));
  await waitFor(() => pool.query('UPDATE t SET n = n + 1').then(() => isOn), 'init to end');
  expect((await turningOn).changes).toEqual([
    expect.stringContaining('refuse DDL'),
    expect.stringContaining('refuse writes'),
  ]);
  await pool.query('ALTER TABLE t ADD extra int');
  await refused(live, 'b', 'DELETE FROM t');

  await init(live, { routersOnly: ['ddl'] });
  await direct(live, 'b', 'DELETE FROM t');
  await refused(live, 'b', 'DROP TABLE t');
  await init(live, {});
  for (const node of ['a', 'b']) expect(await live.on(node, TRIGGERS)).toEqual([]);
});

test('init names the missing right before it changes anything', async () => {
  const own = await newSite({ shards: ['a'] });
  await own.on('a', `DROP SCHEMA pgyard CASCADE; ALTER DATABASE ${own.database} OWNER TO deploy`);
  await own.on('a', ['t', 'p', 'p1', 'r'].map((table) => `ALTER TABLE ${table} OWNER TO deploy`).join(';'));
  const asDeploy = (routersOnly: string[]) =>
    init(own, { routersOnly, shards: { a: { primary: urlAs(own, 'deploy', 'a') } } });
  await expect(asDeploy(BOTH)).rejects.toMatchObject({
    code: 'PGYARD_RIGHTS',
    message: expect.stringContaining('"deploy" may not create the event triggers'),
  });
  await own.on('a', 'ALTER TABLE p1 OWNER TO app');
  await expect(asDeploy(['writes'])).rejects.toThrow('does not own public.p1');
  expect(await own.on('a', `SELECT FROM pg_namespace WHERE nspname = 'pgyard'`)).toEqual([]);
  await own.on('a', 'ALTER TABLE p1 OWNER TO deploy');
  await asDeploy(['writes']);
  await refused(own, 'a', 'DELETE FROM p1');
});

test('a new shard gets it, and rows move there while a pool writes', async () => {
  const grown = await newSite({
    rows: `INSERT INTO t VALUES (${onB}); INSERT INTO r VALUES (1)`,
    shards: ['a'],
    routersOnly: BOTH,
  });
  const pool = grown.pool();
  const [{ major }] = await grown.on('a', `SELECT current_setting('server_version_num')::int / 10000 AS major`);
  // The dump has the triggers in it.
  if (debianPostgres.version >= major) await grown.on('b', 'DROP TABLE t, p, r, unlisted');
  await grown.add('b', { pgDump: `${debianPostgres.bin}/pg_dump` });
  await refused(grown, 'b', 'DELETE FROM p1');
  await refused(grown, 'b', 'DROP TABLE t');
  const meanwhile = async () => {
    await pool.query('UPDATE t SET n = 100 WHERE k = $1', [onB]);
    for (const node of ['a', 'b']) await refused(grown, node, 'DELETE FROM t');
  };
  await move(around(onB), 'b', grown.options({ 'catch-up': meanwhile }));
  expect(await grown.on('b', 'SELECT k, n FROM t')).toEqual([{ k: onB, n: 100 }]);
  for (const args of [['verify'], ['upgrade', '--yes']]) expect(await grown.cli(args)).toMatchObject({ status: 0 });
  expect(await findings(grown)).toEqual([]);
});
