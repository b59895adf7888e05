import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

import { move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';

import { MAX_PAUSE_MS, Site } from './site';

// The tests follow each other on one cluster, under two applications that never stop.

const SETTLED = 2000;
const GO = ['--yes', '--json', '--max-pause', String(MAX_PAUSE_MS)];
const LAYOUT = {
  schema: `CREATE TABLE item (id bigserial PRIMARY KEY, tenant int, loop int, seq int, n int DEFAULT 0);
    CREATE INDEX ON item (loop);
    CREATE TABLE tally (loop int PRIMARY KEY, n int)`,
  tables: { item: { key: 'tenant' }, tally: { reference: true } },
  rows: `INSERT INTO item (tenant, loop, seq) SELECT i % 200 + 1, 0, i FROM generate_series(1, ${SETTLED}) i`,
};

let cluster, site;
const applications = [];
const children = [];
const start = (file, argument) => {
  const child = fork(join(__dirname, file), [JSON.stringify(argument)]);
  children.push(child);
  return child;
};

beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: { replicas: 1 }, c: {} } });
  site = await Site.create(cluster, LAYOUT);
  for (const firstLoop of [1, 3]) {
    applications.push(
      start('application.cjs', {
        config: site.poolConfig({ multiplex: firstLoop === 3 }),
        firstLoop,
        loops: 2,
        settled: SETTLED,
      }),
    );
  }
  await progress();
}, 120_000);
afterAll(async () => {
  for (const child of children) child.kill('SIGKILL');
  await site?.close();
  await cluster?.stop();
});

async function ask(application, message = 'report') {
  application.send(message);
  return (await once(application, 'message'))[0];
}

async function progress() {
  for (const application of applications) {
    const { done } = await ask(application);
    await waitFor(async () => (await ask(application)).done > done + 10, 'the application to go on', 60_000);
  }
}

/** Resolves to the errors that each application has had since the last call. */
async function errorsOnceSound() {
  await progress();
  await verify(site.options());
  expect(await site.leftovers()).toEqual([]);
  const reports = await Promise.all(applications.map((application) => ask(application, 'forget errors')));
  expect(reports.flatMap(({ wrong }) => wrong)).toEqual([]);
  return reports.map(({ errors }) => errors);
}

async function succeed(...args) {
  const { status, json, err } = await site.cli([...args, ...GO]);
  expect(json.error ?? status).toBe(0);
  return { ...json, err };
}

/** A virtual shard of `from`. */
async function someOf(from) {
  return { kind: 'virtual-shards', virtualShards: [(await site.map()).document.assignment.indexOf(from)] } as const;
}

const shares = ({ shards }) => Object.fromEntries(shards.map(({ name, virtualShards }) => [name, virtualShards]));

test('one shard becomes two, three and two again, with no error and no wrong answer', async () => {
  await succeed(...site.addArguments('b'));
  const two = await succeed('rebalance', '--batch-size', '4');
  expect(shares(two)).toEqual({ a: 8, b: 8 });
  expect(two.err).toMatch(/^batch 2\/2, a -> b: cut-over, [\d,]+ of [\d,]+ rows, [\d,]+\/s, \d+ s left$/m);
  await succeed(...site.addArguments('c'));
  expect(shares(await succeed('rebalance')).c).toBe(5);
  expect((await site.cli(['shard', 'remove', 'c', '--yes', '--json'])).json.error.code).toBe('PGYARD_SHARD_IN_USE');
  await succeed('shard', 'drain', 'c');
  const removed = await site.cli(['shard', 'remove', 'c', '--yes', '--json']);
  expect(shares(removed.json)).toEqual({ a: 8, b: 8 });
  expect(await errorsOnceSound()).toEqual([[], []]);
}, 240_000);

test('a mover that is killed at each step is resumed by the next', async () => {
  const selection = await someOf('a');
  const mover = (dieAt) =>
    start('mover.cjs', { url: site.url('a'), selection, to: 'b', limits: { maxPauseMs: MAX_PAUSE_MS }, dieAt });
  for (const step of ['announce', 'copy', 'catch-up', 'compare', 'cut-over']) {
    expect(await once(mover(step), 'exit')).toEqual([null, 'SIGKILL']);
  }

  // And between the source's commit and the catalog's, which a lock on the catalog keeps apart.
  const { version } = await site.map();
  const holder = await site.plain('a').connect();
  await holder.query('BEGIN; LOCK pgyard.map IN SHARE MODE');
  const halfway = mover('clean');
  await waitFor(
    async () => (await site.on('a', 'SELECT FROM pgyard.fence WHERE floor > $1', [version])).length > 0,
    'the cutover',
    60_000,
  );
  halfway.kill('SIGKILL');
  await site.on(
    'a',
    `SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name LIKE 'pgyard mover%'`,
  );
  await holder.query('COMMIT');
  holder.release();
  await progress();
  expect((await site.map()).version).toBe(version);

  expect(await once(mover('clean'), 'exit')).toEqual([null, 'SIGKILL']);
  await succeed('move', '--virtual-shards', String(selection.virtualShards), '--to', 'b');
  expect((await site.map()).document.assignment[selection.virtualShards[0]]).toBe('b');
  expect(await errorsOnceSound()).toEqual([[], []]);
}, 240_000);

test('a router that is frozen through a whole move wakes to right answers and known outcomes', async () => {
  applications[0].kill('SIGSTOP');
  try {
    await move(await someOf('b'), 'a', site.options());
  } finally {
    applications[0].kill('SIGCONT');
  }
  const [frozen, live] = await errorsOnceSound();
  expect(live).toEqual([]);
  // Only a transaction that was open when it froze is lost, and is told so.
  expect(frozen.length).toBeLessThanOrEqual(2);
  expect(frozen.join()).not.toContain('PGYARD_OUTCOME_UNKNOWN');
}, 120_000);

test('a move goes on when the target and then the source restart', async () => {
  const restart = (name) => async () => {
    await cluster.node(name).stop();
    await cluster.node(name).start();
  };
  const selection = await someOf('a');
  await move(selection, 'b', site.options({ copy: restart('b'), 'cut-over': restart('a') }));
  expect((await site.map()).document.assignment[selection.virtualShards[0]]).toBe('b');
  await errorsOnceSound();
}, 180_000);

test('in the end the shards hold exactly what was acknowledged, and verify finds a planted row', async () => {
  const reports = await Promise.all(applications.map((application) => ask(application, 'stop')));
  const acknowledged = reports.flatMap(({ rows }) =>
    Object.entries(rows).flatMap(([loop, own]) => Object.entries(own).map(([seq, row]) => [loop, seq, ...row].join())),
  );
  const sql = `SELECT concat_ws(',', loop, seq, tenant, n) AS row FROM item WHERE loop > 0`;
  const stored = [...(await site.on('a', sql)), ...(await site.on('b', sql)), ...(await site.on('c', sql))];
  expect(stored.map(({ row }) => row).sort()).toEqual(acknowledged.sort());
  expect(await site.cli(['verify'])).toMatchObject({ status: 0 });

  const [{ tenant }] = await site.on('a', 'SELECT tenant FROM item LIMIT 1');
  await site.on(
    'b',
    `BEGIN; SET LOCAL session_replication_role = replica; INSERT INTO item (tenant) VALUES (${tenant}); COMMIT`,
  );
  const { status, json } = await site.cli(['verify', '--json']);
  expect([status, json.error.code]).toEqual([1, 'PGYARD_STRAY_ROWS']);
  expect(json.error.message).toContain(`"tenant" = ${tenant}`);
});
