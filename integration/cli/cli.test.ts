import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { startCluster, waitFor } from '@pgyard/sandbox';
import { readMapVersion } from '@pgyard/shard-map/internal';

import { run } from '../../packages/cli/src/run';

const MAIN = join(__dirname, '..', '..', 'dist', 'cli', 'main.js');
const TABLES = { t: { key: 'k' }, r: { reference: true } };
// Nothing in the caller's environment may point a command at a database.
const CLEAN_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(PG(?!YARD)|DATABASE_URL)/.test(name)),
);

let cluster;
let directory;
let home;
beforeAll(async () => {
  directory = mkdtempSync(join(tmpdir(), 'pgyard-cli-'));
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: {} } });
  home = cluster.node('a');
  for (const { primary } of cluster.shards) await primary.query('CREATE TABLE t (k int); CREATE TABLE r (id int)');
  await home.query('INSERT INTO r VALUES (1)');
});
afterAll(async () => {
  rmSync(directory, { recursive: true });
  await cluster?.stop();
});

const bare = (node) => node.url.replace(`:${node.options.password}`, '');

function config(name, tables, url = (node) => node.url) {
  const [a, a1, b] = ['a', 'a1', 'b'].map((node) => url(cluster.node(node)));
  const file = join(directory, name);
  writeFileSync(file, JSON.stringify({ shards: { a: { primary: a, replicas: [a1] }, b: { primary: b } }, tables }));
  return file;
}

function checked(status, out, err) {
  expect(out + err).not.toContain(home.options.password);
  return { status, out, err, json: out.startsWith('{') ? JSON.parse(out) : undefined };
}

async function pgyard(args, { env = {}, answer } = {}) {
  const [out, err] = [[], []];
  const ask = answer === undefined ? undefined : async () => answer;
  const status = await run(args, { env, ask, out: (text) => out.push(text), err: (text) => err.push(text) });
  return checked(status, out.join(''), err.join(''));
}

async function pgyardProcess(args, env = {}) {
  const [error, out, err] = await new Promise((resolve) => {
    const options = { cwd: directory, env: { ...CLEAN_ENV, ...env } };
    execFile(process.execPath, [MAIN, ...args], options, (...outcome) => resolve(outcome));
  });
  return checked(error ? error.code : 0, out, err);
}

describe('before there is a catalog', () => {
  test.each([[[]], [['stats']], [['status', '--nope']], [['explain']], [['init', '--timeout', 'soon']]])(
    '%j is wrong usage',
    async (args) => {
      expect(await pgyard([...args, '--json'])).toMatchObject({ status: 2, json: { error: { code: 'PGYARD_USAGE' } } });
    },
  );

  test('giving no home shard is wrong usage', async () => {
    expect(await pgyardProcess(['status'])).toMatchObject({ status: 2, err: expect.stringContaining('DATABASE_URL') });
  });

  test('help and the version succeed', async () => {
    const { version } = JSON.parse(readFileSync(join(__dirname, '..', '..', 'package.json'), 'utf8'));
    expect(await pgyard(['--version'])).toMatchObject({ status: 0, out: `${version}\n` });
    expect(await pgyard(['init', '--help'])).toMatchObject({ status: 0, out: expect.stringContaining('--dry-run') });
  });

  test('a URL in the wrong place is not repeated with its password', async () => {
    const inQuery = `${bare(home)}?password=${home.options.password}`;
    for (const args of [[home.url], ['status', `--uri=${home.url}`], ['status', '--config', inQuery]]) {
      expect((await pgyard([...args, '--json'])).err).toContain('***');
    }
  });

  test('a wrong config fails with its file, field and fix', async () => {
    const file = config('wrong.json', { t: { kye: 'k' } });
    const { status, err } = await pgyard(['init', '--config', file]);
    expect(status).toBe(1);
    expect(err).toContain(`${file}:1: tables.t.kye: there is no such field.\nhint: use only these here: key,`);
  });

  test('every failed check is reported', async () => {
    const file = config('keys.json', { t: { key: 'x' }, r: { key: '\u001b[2J' } });
    const { json, err } = await pgyard(['init', '--config', file, '--json']);
    expect(json.error.problems).toMatchObject([{ code: 'PGYARD_KEY_COLUMN' }, { code: 'PGYARD_KEY_COLUMN' }]);
    expect(err).toContain('\\x1b[2J');
  });

  test('a dry run and a "no" change nothing', async () => {
    const args = ['init', '--config', config('shop.json', TABLES)];
    const dry = await pgyard([...args, '--dry-run', '--yes']);
    expect(dry).toMatchObject({ status: 0, out: expect.stringContaining('copy "r" to shard b') });
    expect((await pgyard(args, { answer: '' })).status).toBe(1);
    const { status, json } = await pgyard(['status', '--url', home.url, '--json']);
    expect([status, json.error.code]).toEqual([1, 'PGYARD_NO_CATALOG']);
  });

  test('status needs none for one shard with no tables', async () => {
    const file = join(directory, 'one.json');
    writeFileSync(file, JSON.stringify({ shards: { a: { primary: home.url, replicas: [cluster.node('a1').url] } } }));
    const { json } = await pgyard(['status', '--config', file, '--json']);
    expect(json).toMatchObject({ mapVersion: null, nodes: [{ role: 'primary' }, { role: 'replica' }] });
  });
});

describe('with a catalog', () => {
  let created;
  beforeAll(async () => {
    config('pgyard.json', TABLES, bare);
    created = await pgyardProcess(['init', '--json'], { PGPASSWORD: home.options.password });
  });

  test('init found ./pgyard.json and PGPASSWORD, and exited after copying', () => {
    expect(created).toMatchObject({ status: 0, json: { action: 'create', applied: true, mapVersion: 1 } });
  });

  test('status shows roles and virtual shards', async () => {
    const { json } = await pgyard(['status', '--json'], { env: { DATABASE_URL: home.url } });
    expect(json.shards).toMatchObject([{ virtualShards: 512 }, { virtualShards: 512 }]);
    expect(json.nodes.map(({ shard, role }) => `${shard} ${role}`)).toEqual(['a primary', 'a replica', 'b primary']);
  });

  test('explain names the owner of a key and runs nothing', async () => {
    const { json } = await pgyard(['explain', 'INSERT INTO t VALUES ($1)', '-7', '--url', home.url, '--json']);
    const { rows } = await home.query(
      "SELECT document -> 'assignment' ->> (hashint4extended(-7, 0) & 1023)::int AS owner FROM pgyard.map",
    );
    expect(json).toMatchObject({ kind: 'single', role: 'primary', shards: [rows[0].owner] });
    expect((await cluster.node(rows[0].owner).query('SELECT FROM t')).rowCount).toBe(0);
  });

  test('explain shows a scatter, and fails for what the pool refuses', async () => {
    expect((await pgyard(['explain', 'SELECT count(*) FROM t', '--url', home.url])).out).toMatch(/shards +a, b/);
    const refused = await pgyard(['explain', 'INSERT INTO t VALUES (NULL)', '--url', home.url]);
    expect(refused).toMatchObject({ status: 1, err: expect.stringContaining('hint: ') });
  });

  test('changing the map takes --yes or a "y"', async () => {
    const listing = (name) => [
      'init',
      '--config',
      config('more.json', { ...TABLES, [name]: { key: 'k' } }, bare),
      '--url',
      home.url,
    ];
    expect((await pgyard(listing('u'))).status).toBe(2);
    expect(await readMapVersion(home)).toBe(1);
    await pgyard([...listing('u'), '--yes']);
    await pgyard(listing('v'), { answer: 'y' });
    expect(await readMapVersion(home)).toBe(3);
  });

  test('status says why a frozen node counts as down', async () => {
    await cluster.node('b').pause();
    try {
      const { json } = await pgyard(['status', '--url', home.url, '--json']);
      expect(json.nodes.filter((node) => !node.healthy)).toMatchObject([{ shard: 'b', error: expect.any(String) }]);
    } finally {
      await cluster.node('b').resume();
    }
  });

  test("status works through a replica while the home shard's primary is down", async () => {
    await cluster.caughtUp();
    await home.stop();
    try {
      const { status, out } = await pgyard(['status', '--config', config('shop.json', TABLES)]);
      expect(status).toBe(0);
      expect(out).toMatch(new RegExp(`:${home.options.port} .* down`));
    } finally {
      await home.start();
    }
  });
});

test('the demo shows where statements ran, and --keep leaves its cluster up until Ctrl-C', async () => {
  const demo = spawn(process.execPath, [MAIN, 'demo', '--keep', '--json'], { cwd: directory, env: CLEAN_ENV });
  const exit = once(demo, 'exit');
  let out = '';
  demo.stdout.on('data', (chunk) => (out += chunk));
  try {
    await waitFor(() => out.endsWith('\n}\n') || demo.exitCode !== null, 'the demo to report', 150_000);
    const { error, scenes, kept } = JSON.parse(out);
    expect(error).toBeUndefined();
    const [write, read, avoiding, join, scatter] = scenes.flatMap(({ steps }) =>
      steps.flatMap(({ ranOn }) => (ranOn ? [ranOn] : [])),
    );
    expect([read, avoiding, scatter.map((node) => node[0])]).toEqual([[`${write[0]}1`], write, ['a', 'b']]);
    expect(join.map((node) => node[0])).toEqual(write);

    expect(statSync(kept.envFile).mode & 0o077).toBe(0);
    const env = Object.fromEntries(
      [...readFileSync(kept.envFile, 'utf8').matchAll(/(\w+)=(.*)/g)].map((match) => match.slice(1)),
    );
    expect(out).not.toContain(env.PGPASSWORD);
    expect((await pgyardProcess(['status', '--json'], env)).json.nodes).toMatchObject(Array(4).fill({ healthy: true }));

    demo.kill('SIGINT');
    expect(await exit).toEqual([0, null]);
    expect(existsSync(kept.envFile)).toBe(false);
  } finally {
    demo.kill('SIGTERM');
  }
}, 180_000);
