import { startCluster, waitFor, type Cluster } from '@pgyard/sandbox';
import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { MODES, sharded, tenantOn, withReplayPaused, writeCatalog } from '../support/yard';

// The example runs as users would run it, on the built package.
const cwd = join(__dirname, '..', '..', 'examples', 'notes-service');

describe.each(MODES)('the notes service with %s', (mode) => {
  const children: ChildProcess[] = [];
  let cluster: Cluster;
  let env: NodeJS.ProcessEnv;
  let tenant = 1;
  let ownerOf: (tenant: number) => string = () => 'a';

  beforeAll(async () => {
    cluster = await startCluster({
      shards: { a: { replicas: 1 }, ...(mode === 'sharding' && { b: { replicas: 1 } }) },
    });
    env = { DATABASE_URL: cluster.node('a').url, PORT: '0' };
    if (mode === 'replicas') return void (env.REPLICA_URLS = cluster.node('a1').url);
    env.SHARDING = 'on';
    const map = await writeCatalog(cluster, [sharded('tenant', 'id'), sharded('note', 'tenant_id')]);
    tenant = tenantOn(map, 'b');
    ownerOf = (id) => (tenantOn(map, 'b', id - 1) === id ? 'b' : 'a');
  });
  afterAll(async () => {
    for (const child of children) child.kill('SIGKILL');
    await cluster?.stop();
  });

  async function knex(command: string) {
    const cli = [require.resolve('knex/bin/cli.js'), '--knexfile', 'knexfile.cjs', command];
    return (await promisify(execFile)(process.execPath, cli, { cwd, env, timeout: 50_000 })).stdout;
  }
  async function serve() {
    const child = spawn(process.execPath, ['server.cjs'], { cwd, env, stdio: ['ignore', 'pipe', 'inherit'] });
    children.push(child);
    return `${String((await once(child.stdout, 'data'))[0]).trim()}/tenants/${tenant}/notes`;
  }
  const replicas = () => cluster.shards.flatMap((shard) => shard.replicas);

  test('is migrated and seeded by the knex command while replay is paused', async () => {
    await withReplayPaused(replicas(), async () => {
      expect(await knex('migrate:latest')).toContain('Batch 1 run: 1 migrations');
      expect(await knex('seed:run')).toContain('Ran 1 seed files');
    });
    for (const { name, primary } of cluster.shards) {
      const { rows } = await primary.query('select id from tenant order by id');
      expect(rows.map(({ id }) => id)).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 10].filter((id) => ownerOf(id) === name));
    }
  });

  test('reads from a replica, and shows a browser its own note in another process', async () => {
    const { primary, replicas } = cluster.shard(ownerOf(tenant));
    await cluster.caughtUp();
    const [writer, reader] = await Promise.all([serve(), serve()]);
    await waitFor(async () => {
      expect(await (await fetch(reader)).json()).toEqual([]);
      const seen = await replicas[0].query(`select from pg_stat_activity where query like 'select "id", "body"%'`);
      return seen.rowCount === 1;
    }, 'a read on the replica');

    await withReplayPaused(replicas, async () => {
      const posted = await fetch(writer, { method: 'POST', body: "it's here" });
      const notes = [await posted.json()];
      const cookie = posted.headers.getSetCookie()[0].split(';')[0];
      expect(await (await fetch(reader, { headers: { cookie } })).json()).toEqual(notes);
      expect(await (await fetch(reader, { headers: { cookie: 'pgyard=mangled' } })).json()).toEqual(notes);
      expect((await primary.query('select id, body from note')).rows).toEqual(notes);
    });
    expect((await fetch(reader.replace(/\d+\/notes/, '99/notes'))).status).toBe(404);

    const exits = children.map((child) => (child.kill('SIGTERM'), once(child, 'exit')));
    expect((await Promise.all(exits)).map(([status]) => status)).toEqual([0, 0]);
  });

  test('is rolled back by the knex command', async () => {
    expect(await knex('migrate:rollback')).toContain('Batch 1 rolled back');
    for (const { primary } of cluster.shards) {
      expect((await primary.query(`select to_regclass('note') as note`)).rows).toEqual([{ note: null }]);
    }
  });
});
