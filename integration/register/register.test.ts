import { startCluster, type Cluster } from '@pgyard/sandbox';
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sharded, tenantOn, writeCatalog } from '../support/yard';

const root = join(__dirname, '../..');
const REGISTER = join(root, 'dist/router/register.js');
const TABLE = 'create table o (id int, tenant int, primary key (tenant, id))';

let cluster: Cluster;
let scratch: string;
let given: object;

/** A process that does not exit by itself fails. */
function node(args: string[], env: object, more: object = {}) {
  const options = { env: { ...process.env, GIVEN: JSON.stringify({ ...given, ...more }), ...env }, timeout: 40_000 };
  return new Promise<{ failed: boolean; stdout: string; stderr: string }>((resolve) =>
    execFile(process.execPath, args, options, (error, stdout, stderr) => resolve({ failed: !!error, stdout, stderr })),
  );
}

async function run(program: string, env: object, more: object = {}, flags = ['-r', REGISTER]) {
  const { failed, stdout, stderr } = await node([...flags, join(__dirname, 'programs', program)], env, more);
  if (failed) throw new Error(`${program} failed or did not exit: ${stdout}${stderr}`);
  return { ...JSON.parse(stdout), stderr };
}

beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: {} } });
  const map = await writeCatalog(cluster, [sharded('o', 'tenant')]);
  const [homeTenant, tenant] = [tenantOn(map, 'a'), tenantOn(map, 'b')];
  await cluster.node('a').query(`${TABLE}; insert into o values (1, ${homeTenant})`);
  await cluster.node('b').query(`${TABLE}; insert into o values (2, ${tenant})`);
  await cluster.caughtUp();

  scratch = mkdtempSync(join(tmpdir(), 'pgyard-register-'));
  const copy = join(scratch, 'pg-by-another-name');
  cpSync(join(root, 'node_modules/pg'), copy, { recursive: true });
  cpSync(join(root, 'node_modules/pg-protocol'), join(copy, 'node_modules/pg-protocol'), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(scratch, 'node_modules'));
  const [home, replica, other] = ['a', 'a1', 'b'].map((name) => cluster.node(name).options);
  given = { home, replica, other, unrelated: other, tenant, homeTenant, copy };
});
afterAll(async () => {
  if (scratch) rmSync(scratch, { recursive: true });
  await cluster?.stop();
});

describe('pgyard/register with PGYARD_SHARDING', () => {
  const SHARDING = { PGYARD_SHARDING: '1' };
  const counts = (n: number) => ({
    ...Object.fromEntries(['default', 'Pool', 'Client', 'pg-pool', 'a second copy'].map((name) => [name, { n }])),
    stderr: '',
  });
  let seen;
  beforeAll(async () => {
    seen = await run('shards.cjs', SHARDING);
  });

  it('routes each way of importing pg, also one that was loaded first', async () => {
    const env = { ...SHARDING, NODE_OPTIONS: `-r ${join(root, 'node_modules/pg')} --import ${REGISTER}` };
    expect(await run('imports.mjs', env, {}, [])).toEqual(counts(2));
  });

  it('changes nothing without the variables', async () => {
    expect(await run('imports.mjs', {})).toEqual(counts(1));
  });

  it('keeps subclasses and instanceof', () => expect(seen.subclass).toEqual([2, 1, true, true]));

  it('holds queries that come before the connection', () => {
    expect(seen.early).toEqual([2, 2, 'Client has already been connected. You cannot reuse a client.']);
    expect(seen.endedEarly).toEqual(['rejected', 'rejected', 'fulfilled']);
  });

  it('routes cursors, streams and COPY', () => expect(seen.streams).toEqual([2, 2, 4]));

  it('makes each client a session', () => {
    expect(seen.session).toEqual({ locked: false, temporary: 5, settings: ['7MB', '4MB'], heard: 'hello' });
    expect(seen.lost).toBe(true);
  });

  it('cancels a statement on another shard', () => expect(seen.cancels).toEqual(['57014', '57014']));

  it("gives all of Knex's connections one router, and lets them all work at once", () => {
    expect(seen.knex).toEqual({ counts: [2], probes: 1, timedOut: 'KnexTimeoutError' });
  });

  it("uses the type parsers and the error class of the client's own copy of pg", () => {
    expect(seen.types).toEqual(['bigint', true]);
  });

  it('lets the process exit past a pool that allows it', () => expect(seen.idle).toBe(2));

  it("leaves pgyard's own Pool as it is", () => expect(seen.ownPool).toEqual([1, 2]));

  it('fails to connect as pg does', () => {
    expect([seen.password.code, seen.missing.code]).toEqual(['28P01', '3D000']);
  });

  it('refuses clients that would see one shard only', () => {
    expect(seen.otherShard.message).toMatch(/is a shard, but not the home shard/);
    expect(seen.stream.message).toMatch(/has a stream of its own/);
    expect(seen.replication.message).toMatch(/changes of one shard only/);
  });

  it('connects plainly to a database without a catalog, and says so', () => {
    expect(seen.unsharded).toEqual({ name: 'template1' });
    expect(seen.stderr).toMatch(/PGYARD_NOT_ROUTED.*"template1".*holds no pgyard catalog/);
  });

  it('leaves the CLI alone', async () => {
    const bin = join(scratch, 'bin');
    mkdirSync(bin);
    symlinkSync(join(root, 'dist/cli/main.js'), join(bin, 'pgyard'));
    const spy = join(scratch, 'spy.cjs');
    writeFileSync(spy, `console.log(Symbol.for('pgyard.registered') in globalThis); process.exit()`);
    const { stdout } = await node(['-r', REGISTER, '-r', spy, join(bin, 'pgyard')], SHARDING);
    expect(stdout).toBe('false\n');
  });
});

describe('pgyard/register with PGYARD_REPLICAS', () => {
  const replicas = () => ({ PGYARD_REPLICAS: cluster.node('a1').url, PGYARD_SHARDING: '0' });
  let seen;
  beforeAll(async () => {
    seen = await run('replicas.cjs', replicas(), { writesOutside: true });
  });

  it('reads from the replica', () => expect(seen.reads).toBe(true));

  it("sees another process's write while replay is paused", () => expect(seen.fresh).toBe(1));

  it('with read-your-writes, sees the write of a client that has other options', async () => {
    const PGYARD_OPTIONS = '{"consistency":"read-your-writes"}';
    expect((await run('replicas.cjs', { ...replicas(), PGYARD_OPTIONS })).fresh).toBe(1);
  });

  it('lets go of a database once its clients have ended', () => expect(seen.dropped).toBe(true));

  it('refuses a sharded database unless PGYARD_SHARDING says what to do', async () => {
    const { Client } = await run('imports.mjs', { ...replicas(), PGYARD_SHARDING: '' });
    expect(Client.message).toMatch(/PGYARD_SHARDING is not set/);
  });

  it('leaves a client that names a standby there', () => expect(seen.standby).toEqual({ node: 'a1' }));

  it("never answers for another server or database from the cluster's replica", () => {
    expect(seen.unrelated).toEqual({ node: 'b', n: 1 });
    expect(seen.otherDatabase).toEqual({ name: 'template1' });
    expect(seen.unprobed).toEqual({ message: 'no second connection' });
    expect(seen.stderr).toMatch(/PGYARD_NOT_ROUTED.*has no copy among the servers of PGYARD_REPLICAS/);
  });
});

describe('pgyard/register at start', () => {
  it.each([
    [{ PGYARD_REPLICAS: 'postgres://app:secret@localhost:port' }, /replicas\[0\] is not valid/],
    [{ PGYARD_SHARDING: '1', PGYARD_OPTIONS: '{"password":"secret"}' }, /PGYARD_OPTIONS has "password"/],
    [{ PGYARD_SHARDING: '1', NODE_PG_FORCE_NATIVE: '1' }, /NODE_PG_FORCE_NATIVE/],
  ])('refuses %j', async (env, message) => {
    const { failed, stdout, stderr } = await node(['-r', REGISTER, '-p', '"ran"'], env);
    expect([failed, stdout]).toEqual([true, '']);
    expect(stderr).toMatch(message);
    expect(stderr).not.toMatch(/secret/);
  });
});
