// With PGYARD_SCREENSHOTS set to a directory, this leaves a picture of each state there.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import { parseAddress } from '@pgyard/admin';
import { move } from '@pgyard/rebalancer';
import { Pool } from '@pgyard/router';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { readMap, updateMap } from '@pgyard/shard-map';
import { chromium } from 'playwright-core';

import { startCommand } from '../support/command';
import { reference, sharded, writeCatalog } from '../support/yard';

const HOSTILE = `<img src=x onerror="document.title='run'">`;
const SCHEMA = `create table customer (id int primary key, name text);
  create table invoice (customer_id int, id int, total numeric, primary key (customer_id, id));
  create table track (id int primary key)`;

let cluster, map, browser, page, dashboard, pool, url, load;
const requests = [];
const complaints = [];

beforeAll(async () => {
  const candidates = (process.env.PATH ?? '').split(delimiter).map((directory) => join(directory, 'chromium'));
  const executablePath = process.env.PGYARD_CHROMIUM ?? candidates.find((path) => existsSync(path));
  if (!executablePath) throw new Error('Put chromium on the PATH, or its path in PGYARD_CHROMIUM.');
  const args = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
  [browser, cluster] = await Promise.all([
    chromium.launch({ executablePath, args: [...args, '--disable-sync', '--no-first-run'] }),
    startCluster({ shards: { a: { replicas: 1 }, b: { replicas: 1 }, c: {} } }),
  ]);
  for (const { primary } of cluster.shards) await primary.query(SCHEMA);
  map = await writeCatalog(cluster, [sharded('customer', 'id'), sharded('invoice', 'customer_id'), reference('track')]);
  pool = new Pool({ ...cluster.node('a').options, sharding: true }).on('error', () => undefined);
  await pool.query('insert into customer select n, md5(n::text) from generate_series(1, 20000) n');
  let id = 0;
  load = setInterval(() => {
    if (pool.waitingCount > 0) return;
    const text = ++id % 4 ? 'select * from customer where id = $1' : 'insert into invoice values ($1, 1, 9.99)';
    pool.query(text, [id]).catch(() => undefined);
  }, 10);

  dashboard = startCommand(['dashboard', '--url', cluster.node('a').url, '--port', '0', '--json']);
  await waitFor(() => dashboard.out.length > 0, 'the dashboard');
  ({ url } = JSON.parse(dashboard.out[0]));
  page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  await page.goto(url);
}, 180_000);

afterAll(async () => {
  clearInterval(load);
  await Promise.all([browser?.close(), dashboard?.stop(), pool?.end()]);
  await cluster?.stop();
});

const addressOf = (name) => `${cluster.node(name).options.host}:${cluster.node(name).options.port}`;
const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const countIn = async (selector, command) =>
  (await page.locator(selector).evaluateAll((paths) => paths.map((path) => path.getAttribute('d')))).map(
    (path) => path.split(command).length - 1,
  );

async function screenshot(name) {
  const directory = process.env.PGYARD_SCREENSHOTS;
  const picture = await page.screenshot({ fullPage: true, path: directory && join(directory, `${name}.png`) });
  expect(picture.length).toBeGreaterThan(10_000);
}

test('a healthy cluster: roles, lag and load over time, owners and sizes', async () => {
  await shows('header', 'All nodes are up');
  await shows('#nodes tr', new RegExp(`${addressOf('b1')}\\s*replica\\s*up\\s*\\d+ ms`));
  await waitFor(async () => (await countIn('#load .line', 'L')).every((points) => points >= 8), 'lines');
  expect(await countIn('#lag .line', 'M')).toHaveLength(2);
  const owned = ['a', 'b', 'c'].map((shard) => map.document.assignment.filter((owner) => owner === shard).length);
  expect(await countIn('.grid .owned', 'M')).toEqual(owned);
  await shows('#sizes tr', /a\s*\d+ kB\s*[01]\.\d\d × its share/);
  await screenshot('healthy');
});

test('during a move, which the pool announces and doctor does not mind', async () => {
  const virtualShards = map.document.assignment.flatMap((owner, at) => (owner === 'a' && at < 256 ? [at] : []));
  const before = await countIn('.grid .owned', 'M');
  const home = cluster.node('a');
  const phases = new Set();
  pool.on('map', (event) => phases.add(event.move?.phase));
  let seen;
  const look = async () => {
    await shows('#move', /virtual shards from a to c: copying \(batch 2 of 2\)/);
    const [moving] = await countIn('.grid .moving', 'M');
    await screenshot('move');
    const doctor = startCommand(['doctor', '--url', home.url, '--json']);
    await doctor.status;
    const { cargo } = (await readMap(home)).document.move;
    return { unmarked: cargo.virtualShards.length - moving, findings: JSON.parse(doctor.out[0]).findings };
  };
  await move({ kind: 'virtual-shards', virtualShards }, 'c', {
    source: { kind: 'url', address: parseAddress(home.url, {}) },
    env: {},
    limits: { maxPauseMs: 3000, batchSize: 40 },
    async onProgress({ step, batch }) {
      if (step === 'catch-up' && batch === 2) seen ??= await look();
    },
  });
  expect(seen).toEqual({ unmarked: 0, findings: [] });
  await shows('#virtual-shards', 'No move is under way');
  const [a, b, c] = before;
  expect(await countIn('.grid .owned', 'M')).toEqual([a - virtualShards.length, b, c + virtualShards.length]);
  expect([...phases]).toEqual(expect.arrayContaining(['copy', 'clean']));
  map = await readMap(home);
}, 180_000);

test('with a node down, and after its replica has taken over', async () => {
  await cluster.node('b').kill();
  await shows('.problem', 'Shard b has no primary');
  await shows('#nodes tr', new RegExp(`${addressOf('b')}\\s*was primary\\s*down`));
  await screenshot('node-down');
  await cluster.node('b1').promote();
  await shows('#failovers', `${addressOf('b1')} has taken over`);
  await page.emulateMedia({ colorScheme: 'dark' });
  await screenshot('failover');
});

test('a name from the database stays text, and nothing comes from outside', async () => {
  await updateMap(cluster.node('a'), map.next({ tables: [...map.tables, reference(HOSTILE)] }));
  await shows('#tables', 'onerror');
  expect([await page.locator('img').count(), await page.title()]).toEqual([0, 'pgyard']);
  expect(requests.filter((request) => !request.startsWith(url))).toEqual([]);
  expect(complaints).toEqual([]);
});

test('the page says so when its process has gone', async () => {
  expect(await page.locator('#stale').isVisible()).toBe(false);
  expect(await dashboard.stop()).toBe(0);
  await shows('#stale', 'This view is old');
});
