import { get } from 'node:http';

import { FailoverMonitor } from '@pgyard/replica-health';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { updateMap } from '@pgyard/shard-map';

import { startCommand } from '../support/command';
import { sharded, writeCatalog } from '../support/yard';

const HOSTILE = `<img src=x onerror="alert(1)">\x1b[2J`;

let cluster, map, a, a1, b;
const running = [];
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: {} } });
  [a, a1, b] = ['a', 'a1', 'b'].map((name) => cluster.node(name));
  await a.query('create table o as select generate_series(1, 30000) as tenant');
  map = await writeCatalog(cluster, [sharded('o', 'tenant'), sharded(HOSTILE, 'k')]);
});
afterEach(() => Promise.all(running.splice(0).map((command) => command.stop())));
afterAll(() => cluster?.stop());

async function start(args, terminal = {}) {
  const command = startCommand([...args, '--url', a.url], terminal);
  running.push(command);
  await waitFor(() => command.out.length + command.err.length > 0, 'its first output');
  return command;
}

const addressOf = ({ options }) => `${options.host}:${options.port}`;

test('status --watch redraws a screen within its size, and ends well on Ctrl-C', async () => {
  const { out, stop } = await start(['status', '--watch'], { screen: () => ({ rows: 8, columns: 50 }) });
  await waitFor(() => / ms/.test(out.at(-1)), 'a measured lag');
  expect(await stop()).toBe(0);
  const [before, frame] = out.at(-1).split('\x1b[H\x1b[J');
  const lines = frame.trimEnd().split('\n');
  expect([before, lines.length, Math.max(...lines.map(({ length }) => length))]).toEqual(['', 7, 50]);
  expect(frame).toMatch(new RegExp(`a +${addressOf(a1)} +replica +\\d+ ms`));
});

test('into a pipe it writes no escapes, not even from a name, and stops when the reader does', async () => {
  let leave;
  const { out, status } = await start(['status', '--watch'], { unread: () => new Promise((end) => (leave = end)) });
  leave();
  expect(await status).toBe(0);
  expect(out[0]).toContain('\\x1b[2J');
  expect(out[0]).not.toContain('\x1b');
});

test('the dashboard is read-only, on loopback, and keeps names as text', async () => {
  const { url } = JSON.parse((await start(['dashboard', '--port', '0', '--json'])).out[0]);
  const { hostname, port } = new URL(url);
  const response = await fetch(url);
  const page = await response.text();
  expect(hostname).toBe('127.0.0.1');
  expect(response.headers.get('content-security-policy')).toContain("default-src 'none'");
  expect(page).toContain('&#60;img src=x');
  expect(page).not.toMatch(/<img|:\/\//);
  expect(page).not.toContain(a.options.password);
  expect((await fetch(url, { method: 'POST' })).status).toBe(405);
  expect((await fetch(`${url}package.json`)).status).toBe(404);
  const foreign = await new Promise((resolve) => get(url, { headers: { host: 'other.test' }, agent: false }, resolve));
  expect(foreign.resume().statusCode).toBe(403);

  const second = await start(['dashboard', '--port', port]);
  expect([await second.status, second.err.join('')]).toEqual([1, expect.stringContaining('PGYARD_LISTEN_FAILED')]);
});

test("it follows sizes, a move and a failover of the home shard, with the witness's log", async () => {
  const { out } = await start(['status', '--watch', '--json', '--witness', b.url]);
  const shows = (what, condition) => waitFor(() => condition(JSON.parse(out.at(-1))), what);
  await shows('sizes and load', ({ sizes, nodes }) => sizes[0].bytes > 1e6 && nodes[0].transactionsPerSecond > 0);

  await a.configure({ synchronous_standby_names: 'a1' });
  const nodes = [a, a1].map((node) => ({ connection: node.options, peer: node.peerAddress }));
  const monitor = new FailoverMonitor({
    shard: 'a',
    nodes,
    witness: b.options,
    allowAsync: true,
    probeIntervalMs: 200,
  });
  try {
    await monitor.start();
    const move = { from: 'a', to: 'b', cargo: { kind: 'virtual-shards', virtualShards: [1] }, queue: [], done: 0 };
    await updateMap(a, map.next({ move: { ...move, phase: 'copy' } }));
    await shows('the move', (frame) => frame.move?.phase === 'copy');
    const seen = `select from pgyard_witness.shard where record -> 'quorum' -> 'voters' <> '[]'`;
    await waitFor(async () => (await b.query(seen).catch(() => undefined))?.rowCount === 1, 'the monitor');

    await a.kill();
    await shows('the dead node', (frame) => !frame.nodes[0].healthy);
    const takeOver = `${addressOf(a1)} has taken over from ${addressOf(a)} as the primary.`;
    await shows('the new primary', ({ failovers }) => failovers.some(({ message }) => message === takeOver));
    await shows("the witness's log", ({ failovers }) => failovers.length > 1);
  } finally {
    await monitor.stop();
  }
  await updateMap(a1, map.next({}).next({}), { asMover: true });
  await shows('the map on the new primary', (frame) => frame.mapVersion === 3 && frame.move === null);
  expect(out.join()).not.toContain(a.options.password);
});
