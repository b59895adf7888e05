import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

import { drainShard, move, rebalance, removeShard, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';

import { Random } from '../scatter/random';
import { contentsOf, LIBRARY, LIBRARY_TABLES, plainTwin } from './library';
import { MAX_PAUSE_MS, Site } from './site';

// The tests follow each other on one cluster. Each write goes to the pool and then to one plain server.

let cluster, site, twin, pool;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {}, c: {} }, settings: { wal_retrieve_retry_interval: '200ms' } });
  site = await Site.create(cluster, LIBRARY);
  twin = await plainTwin(site, LIBRARY);
  pool = site.pool();
});
afterAll(async () => {
  await twin?.end();
  await site?.close();
  await cluster?.stop();
});

const random = new Random(Number(process.env.PGYARD_SEED ?? 1));
const SIZES = { org: 40, doc: 110, page: 330, line: 660, person: 20, color: 20 };
const any = (table) => random.between(1, SIZES[table]);
const orNull = (table) => (random.between(1, 8) === 1 ? 'NULL' : any(table));
const WRITES = [
  () => `INSERT INTO doc (id, org, source) VALUES (${any('doc')}, ${orNull('org')}, ${orNull('doc')})`,
  () => `INSERT INTO page (id, doc_id, author) VALUES (${any('page')}, ${orNull('doc')}, ${orNull('person')})`,
  () => `INSERT INTO line VALUES (${any('line')}, ${any('page')}), (${any('line')}, ${any('page')})`,
  () => `INSERT INTO line VALUES (${any('line')}, ${any('page')})`,
  () => `INSERT INTO mark VALUES (${any('line')})`,
  () => `INSERT INTO tag VALUES (${any('doc')}, 'new') ON CONFLICT DO NOTHING`,
  () => `UPDATE page SET n = n + 1 WHERE id % 7 = ${random.between(0, 6)}`,
  () => `UPDATE line SET n = n + 1 WHERE page_id = ${any('page')}`,
  () => `UPDATE mark SET n = n + 1 WHERE line_id % 11 = ${random.between(0, 10)}`,
  () => `UPDATE doc SET org = ${orNull('org')} WHERE id = ${any('doc')}`,
  () => `UPDATE page SET doc_id = ${orNull('doc')} WHERE id = ${any('page')}`,
  () => `UPDATE line SET page_id = ${any('page')} WHERE id = ${any('line')}`,
  () => `UPDATE mark SET line_id = ${any('line')} WHERE line_id = ${any('line')}`,
  () => `UPDATE tag SET doc_id = ${any('doc')} WHERE name = 't${random.between(1, 200)}'`,
  () => `DELETE FROM mark WHERE line_id = ${any('line')}`,
  () => `DELETE FROM page WHERE id = ${any('page')}`,
  () => (random.between(1, 3) === 1 ? `DELETE FROM doc WHERE id = ${any('doc')}` : 'SELECT FROM line'),
  () => `DELETE FROM ${random.between(1, 2) === 1 ? 'color' : 'person'} WHERE id = ${random.between(1, 100)}`,
];

const outcomeOf = (db, text) =>
  db.query(text).then(
    ({ rowCount }) => rowCount,
    ({ code, message }) => (/^23/.test(code) ? '23' : `${code}: ${message}`),
  );
const differences = [];
let written = 0;
async function write(count) {
  for (let left = count; left > 0; left--) {
    const text = random.pick(WRITES)();
    const actual = await outcomeOf(pool, text);
    // A row cannot go from the source to the target while its copy is there.
    if (String(actual).startsWith('PGYARD_MOVE_UNDER_WAY') && text.startsWith('UPDATE')) continue;
    const expected = await outcomeOf(twin, text);
    if (actual !== expected)
      differences.push({ text, actual, expected, phase: (await site.map()).document.move?.phase });
    written++;
  }
}

async function whileWriting(work) {
  let isDone = false;
  const before = written;
  const writing = (async () => {
    while (!isDone) await write(1);
  })();
  try {
    await work();
  } finally {
    isDone = true;
    await writing;
  }
  expect(written - before).toBeGreaterThan(10);
}

async function expectSameRows() {
  expect(differences.splice(0)).toEqual([]);
  expect(await contentsOf(pool, LIBRARY_TABLES)).toEqual(await contentsOf(twin, LIBRARY_TABLES));
}

async function expectSound() {
  await expectSameRows();
  expect(await site.leftovers()).toEqual([]);
  return (await verify(site.options())).tables;
}

test('a rebalance spreads the children with their tenants, and leaves rows without a key at home', async () => {
  await site.add('b');
  const { batches } = await rebalance(site.options());
  const tables = await expectSound();
  const onB = tables.filter(({ shard, table }) => shard === 'b' && table !== 'public.color');
  expect(onB.filter(({ rows }) => rows === 0)).toEqual([]);
  expect(batches[0].rows).toBe(onB.reduce((sum, { rows }) => sum + rows, 0));
  const keyless = 'SELECT id FROM doc WHERE org IS NULL UNION ALL SELECT id FROM page WHERE doc_id IS NULL';
  expect([(await site.on('a', keyless)).length, (await site.on('b', keyless)).length]).toEqual([4, 0]);
});

test('writes go on through a third shard joining and a rebalance', async () => {
  await whileWriting(async () => {
    await site.add('c');
    await rebalance(site.options());
  });
  await expectSound();
}, 120_000);

test('writes go on while the mover is dead, before the cutover and after it', async () => {
  const [{ org }] = await site.on(
    'b',
    'SELECT org FROM doc JOIN page ON doc_id = doc.id GROUP BY 1 ORDER BY count(*) DESC',
  );
  const selection = { kind: 'key', key: String(org) } as const;
  for (const dieAt of ['cut-over', 'clean']) {
    const job = { url: site.url('a'), selection, to: 'a', limits: { maxPauseMs: MAX_PAUSE_MS }, dieAt };
    expect(await once(fork(join(__dirname, 'mover.cjs'), [JSON.stringify(job)]), 'exit')).toEqual([null, 'SIGKILL']);
    await write(40);
    await expectSameRows();
  }
  await move(selection, 'a', site.options());
  expect(await site.on('a', 'SELECT id FROM org WHERE id = $1', [org])).toHaveLength(1);
  await expectSound();
}, 120_000);

test('the servers enforce every foreign key again once one shard is left', async () => {
  for (const shard of ['b', 'c']) await drainShard(shard, site.options());
  for (const shard of ['b', 'c']) await removeShard(shard, site.options());
  await expectSound();
  await expect(site.on('a', 'INSERT INTO pin VALUES (999, 9999)')).rejects.toMatchObject({ code: '23503' });
}, 120_000);
