import { initCluster, parseConfig } from '@pgyard/admin';
import { waitFor } from '@pgyard/sandbox';
import { IS_MAP_VERSION_LOCK_SQL } from '@pgyard/shard-map/internal';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { sharded, useYard, withClient, withReplayPaused, writeCatalog } from '../support/yard';

const NOBODY = 65534;
const binary = [...process.env.PATH.split(delimiter), '/usr/sbin']
  .map((path) => join(path, 'pgbouncer'))
  .find(existsSync);

const yard = useYard('replicas', { schema: `create role app login password 'app'; grant select, insert on o to app` });
const bouncers = [];

/** Listens on a Unix socket in a folder of its own, so it needs no port. */
async function startBouncer({ options: { host, port, database } }) {
  const folder = mkdtempSync(join(tmpdir(), 'pgyard-bouncer-'));
  chmodSync(folder, 0o777);
  writeFileSync(join(folder, 'users'), '"app" "app"\n');
  const settings = {
    unix_socket_dir: folder,
    listen_port: 6432,
    auth_type: 'scram-sha-256',
    auth_file: join(folder, 'users'),
    pool_mode: 'transaction',
    default_pool_size: 3,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}`);
  writeFileSync(
    join(folder, 'ini'),
    ['[databases]', `${database} = host=${host} port=${port}`, '[pgbouncer]', ...lines].join('\n'),
  );
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  bouncers.push({ folder, child: spawn(binary, [join(folder, 'ini')], { stdio: 'ignore', ...user }) });
  await waitFor(() => existsSync(join(folder, '.s.PGSQL.6432')), 'PgBouncer to listen');
  return { host: folder, port: 6432, user: 'app', password: 'app' };
}

afterAll(async () => {
  for (const { child, folder } of bouncers) {
    child.kill('SIGKILL');
    await once(child, 'exit');
    rmSync(folder, { recursive: true });
  }
});

test('behind PgBouncer in transaction mode, a role with no special rights routes and reads its writes', async () => {
  expect(binary ?? 'install pgbouncer to run this test').toContain('/pgbouncer');
  const primary = await startBouncer(yard.primary);
  const pool = yard.pool({ ...primary, replicas: [await startBouncer(yard.replicas[0])] });
  const rounds = Array.from({ length: 30 }, async () => yard.find(pool, await yard.insert(pool)));
  const reads = await Promise.all(rounds);
  expect(reads.filter(({ found }) => !found)).toEqual([]);
  expect(reads.map(({ node }) => node)).toContain('a1');

  await withClient(pool, async (client) => {
    await client.query('begin read only');
    await client.query(`select set_config('app.owner', 'ann', true)`);
    expect((await client.query(yard.read(`, current_setting('app.owner') owner`))).rows).toMatchObject([
      { node: 'a1', owner: 'ann' },
    ]);
    await client.query('commit');
  });
  await withReplayPaused(yard.replicas, async () => {
    expect(await yard.find(pool, await yard.insert(pool))).toEqual({ node: 'a', found: true });
  });

  // Our own look-ups must leave nothing behind in the server connections that others share.
  const other = new pg.Client({ ...primary, database: yard.primary.options.database });
  await other.connect();
  expect(
    (
      await other.query(
        `select name from pg_settings where source = 'session' and name in ('search_path', 'lock_timeout')`,
      )
    ).rows,
  ).toEqual([]);
  await other.end();
});

test('a router behind PgBouncer leaves no stamp, marks the shard for the mover, and stays out of a move', async () => {
  await writeCatalog(yard.cluster, [sharded('o', 'tenant')]);
  const config = { ...(await startBouncer(yard.primary)), replicas: [], sharding: true };
  await yard.insert(yard.pool(config));
  const sql = `select pooled_at is not null as marked, (select count(*)::int from pg_locks where ${IS_MAP_VERSION_LOCK_SQL}) as stamps
    from pgyard.fence`;
  expect((await yard.primary.query(sql)).rows).toEqual([{ marked: true, stamps: 0 }]);

  await yard.primary.query('update pgyard.fence set pooled_at = null, mover = gen_random_uuid()');
  await expect(yard.insert(yard.pool(config))).rejects.toMatchObject({ code: 'PGYARD_POOLER_DURING_MOVE' });
});

test("with routersOnly, a router behind PgBouncer is told from the pooler's other clients", async () => {
  await yard.primary.query(
    `update pgyard.fence set mover = null; alter table o owner to app; grant create on schema public to app`,
  );
  const bouncer = await startBouncer(yard.primary);
  const pool = yard.pool({ ...bouncer, replicas: [], sharding: true });
  await yard.insert(pool);
  const shards = { a: { primary: yard.primary.url } };
  const config = { shards, tables: { o: { key: 'tenant' } }, routersOnly: ['ddl', 'writes'] };
  let isOn = false;
  const turningOn = initCluster(parseConfig(JSON.stringify(config), 'the test', {})).finally(() => (isOn = true));
  await Promise.all([turningOn, waitFor(() => yard.insert(pool).then(() => isOn), 'init to end')]);

  await Promise.all(Array.from({ length: 10 }, () => yard.insert(pool)));
  await withClient(pool, (client) =>
    pipeline(Readable.from(['1\t1\té\n']), client.query(copyFrom('copy o (id, tenant, name) from stdin'))),
  );
  expect((await pool.query('select name from o where id = 1')).rows).toEqual([{ name: 'é' }]);
  await pool.query('alter table o add extra int');
  await pool.query('create index concurrently on o (extra)');
  await withClient(pool, async (client) => {
    const inTransaction = `begin; set local client_encoding = 'utf8'`;
    for (const sql of [`set client_encoding = 'utf8'`, 'reset all', 'discard all', inTransaction]) {
      await client.query(sql);
      await yard.insert(client);
    }
    await client.query('commit');
  });
  await yard.insert(yard.pool({ ...bouncer, replicas: [], sharding: true }));

  // Open transactions take all three of the backends that the routers have used.
  const others = [1, 2, 3].map(() => new pg.Client({ ...bouncer, database: yard.primary.options.database }));
  for (const other of others) await other.connect().then(() => other.query('begin'));
  const errors = await Promise.all(
    others.map((other) => other.query('delete from o where false').catch((error) => error)),
  );
  await Promise.all(others.map((other) => other.end()));
  expect(errors.map(({ code }) => code)).toEqual(['55000', '55000', '55000']);
});
