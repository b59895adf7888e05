import { Pool } from '@pgyard/router';
import { startCluster, waitFor, type Cluster } from '@pgyard/sandbox';
import { readMap } from '@pgyard/shard-map';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { MAX_PAUSE_MS, peerOf } from '../moves/site';
import { createRoles, interceptedClient, loginOf } from '../rights/roles';
import { startCommand } from '../support/command';
import { buildCommit } from '../../scripts/build-commit.cjs';
import { tenantOn, withReplayPaused } from '../support/yard';

type Version = 'old' | 'new';
const VERSIONS: Version[] = ['old', 'new'];
const PAIRS: [Version, Version][] = [
  ['old', 'new'],
  ['new', 'old'],
];
const SCHEMA = `
  CREATE TABLE account (k int PRIMARY KEY, n int NOT NULL);
  CREATE TABLE note (k int, id bigint GENERATED ALWAYS AS IDENTITY, s serial, PRIMARY KEY (k, id));
  CREATE TABLE colour (id serial PRIMARY KEY, name text, at timestamptz DEFAULT clock_timestamp());
  GRANT ALL ON account, note, colour, note_s_seq, colour_id_seq TO app`;

let release: ReturnType<typeof buildCommit>, cluster: Cluster, config: string, onA: number, onB: number;
let classes: Record<Version, typeof Pool>;
/** These stay up from before the new `init` until the end. */
let routers: Record<Version, Pool>;
const pools: Pool[] = [];

function poolOf(version: Version, more = {}) {
  const options = { ...cluster.node('a').options, ...loginOf('app'), sharding: true, catchUpMs: 1000, ...more };
  pools.push(new classes[version](options).on('error', () => undefined));
  return pools.at(-1);
}

async function cli(version: Version, ...given: string[]): Promise<{ status: number; out: string }> {
  const args = [...given, '--config', config];
  if (version === 'new') {
    const command = startCommand(args);
    return { status: await command.status, out: [...command.out, ...command.err].join('') };
  }
  return new Promise((resolve) =>
    execFile(process.execPath, [join(release.dist, 'cli/main.js'), ...args], { timeout: 50_000 }, (error, out, err) =>
      resolve({ status: error ? Number(error.code ?? 1) : 0, out: out + err }),
    ),
  );
}

const succeeds = async (version: Version, ...args: string[]) => {
  const { status, out } = await cli(version, ...args);
  expect(status === 0 || out).toBe(true);
};
const onEach = (sql: string) => Promise.all(cluster.shards.map(async ({ primary }) => (await primary.query(sql)).rows));
const balances = async () => (await onEach('SELECT n FROM account')).flat().map(({ n }) => n);

/** Leaves a commit as a router would that died just before `step`. Resolves to a way to let that router go. */
async function dieAt(version: Version, step: string, sql: string) {
  let resume;
  const Client = interceptedClient((text, send) => {
    if (text.split(" '")[0] === step && !resume) resume = send;
    // It must not recover its own work.
    else if (!text.includes('pg_prepared_xacts')) send();
  });
  const pool = poolOf(version, { Client, application_name: 'dying' });
  const write = pool.query(sql).catch(() => undefined);
  await waitFor(() => resume !== undefined, 'that step');
  await onEach(`SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = 'dying'`);
  return () => (resume(), write);
}

async function recoverWith(pool: Pool) {
  await waitFor(async () => (await pool.recover()).every(({ outcome }) => outcome !== 'open'), 'recovery');
  expect((await onEach('SELECT FROM pg_prepared_xacts')).flat()).toEqual([]);
}

beforeAll(async () => {
  release = buildCommit('e91232acf7acfb27a495ea9d1f0009d94cc3c2f7');
  classes = { old: createRequire(__filename)(release.dist + '/router').Pool, new: Pool };
  cluster = await startCluster({ shards: { a: {}, b: { replicas: 1 } } });
  await createRoles(cluster, { app: '' });
  await onEach(SCHEMA);
  await cluster.caughtUp();
  const shards = cluster.shards.map(({ name, primary, replicas }) => [
    name,
    { primary: { url: primary.url, peer: peerOf(primary) }, replicas: replicas.map(({ url }) => url) },
  ]);
  const tables = { account: { key: 'k' }, note: { key: 'k' }, colour: { reference: true } };
  config = join(release.folder, 'test-cluster.json');
  writeFileSync(config, JSON.stringify({ virtualShards: 16, shards: Object.fromEntries(shards), tables }));
  await succeeds('old', 'init', '--yes');
  const map = await readMap(cluster.node('a'));
  [onA, onB] = [tenantOn(map, 'a'), tenantOn(map, 'b')];
  await poolOf('old').query(`INSERT INTO account VALUES (${onA}, 0), (${onB}, 0)`);
  await pools.pop().end();
}, 180_000);

afterEach(() => Promise.all(pools.splice(0).map((pool) => pool.end())));
afterAll(async () => {
  await Promise.all(Object.values(routers ?? {}).map((pool) => pool.end()));
  await cluster?.stop();
  release?.remove();
});

// No other router is up during these, whose sweeps would recover in the place of the one that is named.
function recoverEachOther() {
  test.each(PAIRS)("a half-done commit of the %s router's is finished by the %s one", async (dying, recovering) => {
    for (const [step, added] of [
      ['commit', 0],
      ['commit prepared', 1],
    ] as const) {
      const [n] = await balances();
      const letGo = await dieAt(dying, step, 'UPDATE account SET n = n + 1');
      await recoverWith(poolOf(recovering));
      await pools.pop().end();
      await letGo();
      expect(await balances()).toEqual([n + added, n + added]);
    }
  });
}

function workTogether() {
  test.each(PAIRS)('the %s router writes, and the %s one reads', async (writing, reading) => {
    const [writer, reader] = [routers[writing], routers[reading]];
    const n = (await balances())[0] + 1;
    const replica = cluster.node('b1');
    await withReplayPaused([replica], async () => {
      const token = await writer.scope(async () => {
        await writer.query('UPDATE account SET n = n + 1');
        return writer.token();
      });
      const read = (sql: string) => reader.scope(async () => (await reader.query(sql)).rows, { token });
      expect(await read(`SELECT n FROM account WHERE k = ${onB}`)).toEqual([{ n }]);
      expect(await read('SELECT sum(n)::int FROM account')).toEqual([{ sum: 2 * n }]);
    });
    expect(await balances()).toEqual([n, n]);
  });

  test('both write reference tables, and draw ids that differ', async () => {
    for (const version of VERSIONS) {
      await routers[version].query(`INSERT INTO colour (name) VALUES ('red, "dark"'), (NULL), ('gone')`);
      await routers[version].query(`UPDATE colour SET name = coalesce(name, '') WHERE name IS NULL`);
      await routers[version].query(`DELETE FROM colour WHERE name = 'gone'`);
      await routers[version].query(`INSERT INTO note (k) VALUES (${onA}), (${onB}), (${onB})`);
    }
    const [home, copy] = await onEach('SELECT id, name, at::text FROM colour ORDER BY id');
    expect([home.length > 0, copy]).toEqual([true, home]);
    const notes = (await onEach('SELECT id, s FROM note')).flat();
    expect([new Set(notes.map(({ id }) => id)).size, new Set(notes.map(({ s }) => s)).size]).toEqual([
      notes.length,
      notes.length,
    ]);
  });
}

/** Both routers write while the key's rows go to the other shard and back. */
async function moveUnderBoth(mover: Version) {
  const [before] = await balances();
  let [isMoving, writes] = [true, 0];
  const writing = VERSIONS.map(async (version) => {
    for (; isMoving; writes++) await routers[version].query('UPDATE account SET n = n + 1');
  });
  const moving = (async () => {
    for (const to of ['a', 'b'])
      await succeeds(mover, 'move', '--key', `${onB}`, '--to', to, '--yes', '--max-pause', `${MAX_PAUSE_MS}`);
  })().finally(() => (isMoving = false));
  await Promise.all([moving, ...writing]);
  expect(await balances()).toEqual([before + writes, before + writes]);
  await succeeds('new', 'verify');
}

describe('on a cluster that the release made', () => {
  recoverEachOther();

  describe('with both routers up', () => {
    beforeAll(() => {
      routers = { old: poolOf('old'), new: poolOf('new') };
      pools.length = 0;
    });
    afterAll(() => Promise.all(VERSIONS.map((version) => routers[version].end())).then(() => (routers = undefined)));

    workTogether();
    test('the new mover moves rows under both', () => moveUnderBoth('new'));

    test('doctor asks for init, which replaces the functions under commits that are half done', async () => {
      expect(await cli('new', 'doctor', '--only', 'guards')).toEqual({
        status: 1,
        out: expect.stringContaining('pgyard init'),
      });
      const [n] = await balances();
      const { version } = await readMap(cluster.node('a'));
      let resume;
      const Client = interceptedClient((text, send) => (text === 'commit' && !resume ? (resume = send) : send()));
      const update = poolOf('old', { Client }).query('UPDATE account SET n = n + 1');
      await waitFor(() => resume !== undefined, 'shard b to be prepared');
      const init = succeeds('new', 'init', '--yes');
      const waiting = `SELECT FROM pg_locks WHERE relation = 'pgyard.decision'::regclass AND NOT granted`;
      await waitFor(async () => (await cluster.node('a').query(waiting)).rowCount > 0, 'init to wait for that commit');
      resume();
      await Promise.all([update, init]);
      expect(await balances()).toEqual([n + 1, n + 1]);
      await succeeds('new', 'doctor', '--only', 'guards');
      expect((await readMap(cluster.node('a'))).version).toBe(version);
    });

    test('a decision from before that init still counts', async () => {
      const [n] = await balances();
      const [{ id }] = (await cluster.node('a').query('SELECT id FROM pgyard.decision WHERE login IS NULL LIMIT 1'))
        .rows;
      const gid = `pgyard:${(await readMap(cluster.node('a'))).clusterId}:a:${id}:b`;
      await cluster.node('a').query('UPDATE account SET n = n + 1');
      await cluster
        .node('b')
        .query(`BEGIN; SET LOCAL ROLE app; UPDATE account SET n = n + 1; PREPARE TRANSACTION '${gid}'`);
      await recoverWith(routers.new);
      expect(await balances()).toEqual([n + 1, n + 1]);
    });

    describe('after the new init', () => {
      workTogether();
      test('the old mover moves rows under both', () => moveUnderBoth('old'));
    });
  });
});

describe('after the new init', () => {
  recoverEachOther();

  test.each(VERSIONS)("the %s command, as a superuser, finishes the old router's commit", async (version) => {
    const [n] = await balances();
    const letGo = await dieAt('old', 'commit prepared', 'UPDATE account SET n = n + 1');
    await succeeds(version, 'recover');
    expect(await balances()).toEqual([n + 1, n + 1]);
    await letGo();
  });

  test('the old init puts its functions back, which both routers can use and doctor finds', async () => {
    await succeeds('old', 'init', '--yes');
    for (const version of VERSIONS) await poolOf(version).query(`UPDATE colour SET name = '${version}'`);
    expect((await cli('new', 'doctor', '--only', 'guards')).status).toBe(1);
    await succeeds('new', 'init', '--yes');
    await succeeds('new', 'doctor', '--only', 'guards');
  });
});

describe('upgrade', () => {
  const INSERT = 'INSERT INTO member (k, email) VALUES ($1, $2)';
  const format = async () => (await cluster.node('a').query('SELECT format FROM pgyard.map')).rows[0].format;
  const reconfigure = (member: object, routersOnly?: string[]) => {
    const fields = JSON.parse(readFileSync(config, 'utf8'));
    writeFileSync(config, JSON.stringify({ ...fields, routersOnly, tables: { ...fields.tables, member } }));
  };

  test('waits for old routers and for duplicates to go, and then makes constraints hold', async () => {
    await onEach(
      `CREATE TABLE member (id serial PRIMARY KEY, k int, email text UNIQUE); GRANT ALL ON member, member_id_seq TO app`,
    );
    reconfigure({ key: 'k' });
    await succeeds('new', 'init', '--yes');
    const [old, current] = [poolOf('old'), poolOf('new')];
    await old.query(INSERT, [onA, 'twice']);
    await current.query(INSERT, [onB, 'twice']);
    await old.query(INSERT, [onB, 'once']);
    expect((await current.query(`SELECT FROM member WHERE email = 'twice'`)).rowCount).toBe(2);

    expect(await cli('new', 'upgrade', '--yes')).toEqual({
      status: 1,
      out: expect.stringContaining('PGYARD_ROUTERS_TOO_OLD'),
    });
    reconfigure({ key: 'k', lookup: ['email'] });
    expect(await cli('new', 'init', '--yes')).toEqual({
      status: 1,
      out: expect.stringContaining('PGYARD_ROUTERS_TOO_OLD'),
    });
    reconfigure({ key: 'k' }, ['ddl']);
    expect((await cli('new', 'init', '--yes')).out).toContain('PGYARD_ROUTERS_TOO_OLD');
    await pools.shift().end();
    expect((await cli('new', 'init', '--dry-run')).out).toContain('raise the catalog format to 2');
    reconfigure({ key: 'k', lookup: ['email'] });
    expect(await cli('new', 'init', '--dry-run')).toEqual({
      status: 0,
      out: expect.stringContaining('raise the catalog format to 2'),
    });
    expect((await cli('new', 'upgrade')).status).toBe(2);
    expect(await cli('new', 'upgrade', '--yes')).toEqual({
      status: 1,
      out: expect.stringContaining('(email) = (twice) is on shards a and b'),
    });
    expect(await format()).toBe(1);

    await current.query(`DELETE FROM member WHERE email = 'twice' AND k = ${onB}`);
    await succeeds('new', 'upgrade', '--yes');
    expect(await format()).toBe(2);
    await expect(current.query(INSERT, [onA, 'once'])).rejects.toMatchObject({ code: '23505' });
    await expect(current.query(`INSERT INTO member VALUES (1, ${onB})`)).rejects.toMatchObject({ code: '23505' });
    expect((await current.query('SELECT email FROM member ORDER BY 1')).rows).toEqual([
      { email: 'once' },
      { email: 'twice' },
    ]);
    await expect(poolOf('old').query(INSERT, [onA, 'once'])).rejects.toMatchObject({ code: 'PGYARD_CATALOG_FORMAT' });
    await succeeds('new', 'verify');
  });
});
