import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { statusOf, useYard, withReplayPaused } from '../support/yard';

const yard = useYard('replicas', { shards: { z: {}, a: { replicas: 2 } } });
const replica = (index, more = {}) => ({ ...yard.replicas[index].options, name: `r${index}`, ...more });

async function shares(options, reads = 40) {
  const pool = yard.pool(options);
  await waitFor(() => pool.status().nodes.every(({ inRotation }) => inRotation), 'all nodes to be in use');
  const counts = {};
  for (let count = 0; count < reads; count++) {
    const node = await yard.nodeOf(pool, { route: { consistency: 'eventual', maxLagMs: 600_000 } });
    counts[node] = (counts[node] ?? 0) + 1;
  }
  return counts;
}

test.each(['least-in-flight', 'round-robin'])('%s follows the weights', async (balancing) => {
  expect(await shares({ balancing, replicas: [replica(0, { weight: 3 }), replica(1)] })).toEqual({ a1: 30, a2: 10 });
});

test('a replica in our own zone is preferred', async () => {
  expect(
    await shares({ zone: 'west', replicas: [replica(0, { zone: 'east' }), replica(1, { zone: 'west' })] }),
  ).toEqual({ a2: 40 });
});

test('least-in-flight passes over a busy replica', async () => {
  const pool = yard.pool({ consistency: 'eventual', maxLagMs: 600_000 });
  await waitFor(() => pool.status().nodes.every(({ inRotation }) => inRotation), 'all nodes to be in use');
  const holder = await pool.connect();
  await holder.query('begin read only');
  const busy = await yard.nodeOf(holder);
  for (let count = 0; count < 6; count++) expect(await yard.nodeOf(pool)).not.toBe(busy);
  holder.release(true);
});

test('replicas are added, drained and removed at run time', async () => {
  const pool = yard.pool({ replicas: [], routing: true });
  expect(await yard.nodeOf(pool)).toBe('a');
  const name = await pool.addReplica(yard.replicas[0].url);
  await expect(pool.addReplica(yard.replicas[0].url)).rejects.toMatchObject({ code: 'PGYARD_NODE_EXISTS' });
  expect(await yard.nodeOf(pool)).toBe('a1');
  pool.drainReplica(name);
  expect(await yard.nodeOf(pool)).toBe('a');
  pool.drainReplica(name, false);
  const running = pool.query(yard.read(', pg_sleep(0.2)'));
  await waitFor(() => statusOf(pool, yard.replicas[0]).inFlight === 1, 'the read to start');
  await pool.removeReplica(name);
  expect((await running).rows[0].node).toBe('a1');
  expect(pool.status().nodes).toHaveLength(1);
  expect(() => pool.drainReplica(name)).toThrow(expect.objectContaining({ code: 'PGYARD_NODE_UNKNOWN' }));
  await expect(pool.removeReplica(pool.status().nodes[0].name)).rejects.toMatchObject({
    code: 'PGYARD_NODE_IS_PRIMARY',
  });
});

test('a replica whose lag hovers at the limit stays out until it is well below', async () => {
  const [node] = yard.replicas;
  const pool = yard.pool({ replicas: [replica(0)], maxLagMs: 4000, probeIntervalMs: 50 });
  const whileWriting = (condition, what) =>
    waitFor(async () => (await yard.insert(pool), condition(statusOf(pool, node))), what);
  await whileWriting(({ inRotation }) => inRotation, 'the replica to be in use');
  await node.configure({ recovery_min_apply_delay: '3800ms' });
  try {
    await withReplayPaused([node], () => whileWriting(({ inRotation }) => !inRotation, 'it to leave'));
    let looksUnderTheLimit = 0;
    let lowestLagMs = Infinity;
    await whileWriting(({ inRotation, lagMs }) => {
      // A pause in our own writing lets the lag drop for real.
      lowestLagMs = Math.min(lowestLagMs, lagMs);
      expect(inRotation && lowestLagMs > 3400).toBe(false);
      return (looksUnderTheLimit += Number(lagMs < 4000)) === 15;
    }, 'its lag to dip under the limit');
  } finally {
    await node.configure({ recovery_min_apply_delay: null });
  }
  await whileWriting(({ inRotation }) => inRotation, 'it to come back');
});

test('roles are discovered, not trusted', async () => {
  const pool = yard.pool({ ...yard.replicas[0].options, replicas: [yard.primary.url] });
  expect(await yard.find(pool, await yard.insert(pool))).toEqual({ node: 'a1', found: true });
  expect(pool.status().nodes.map(({ role }) => role)).toEqual(['replica', 'primary']);
});

test('a server of another cluster, or another database, gets nothing', async () => {
  const stranger = yard.cluster.node('z');
  const pool = yard.pool({ replicas: [stranger.url, replica(0, { database: 'template1' })] });
  expect(await yard.find(pool, await yard.insert(pool))).toEqual({ node: 'a', found: true });
  await pool.ready();
  expect(pool.status().nodes.slice(1)).toMatchObject(
    [0, 1].map(() => ({ inRotation: false, error: expect.stringContaining('not a copy') })),
  );
});

test('a pool without replicas opens nothing and starts nothing', async () => {
  const timers = jest.spyOn(globalThis, 'setInterval');
  const pool = new Pool({ ...yard.primary.options, replicas: [] });
  expect(await pool.scope(() => yard.nodeOf(pool))).toBe('a');
  expect([timers.mock.calls.length, pool.status().nodes]).toEqual([0, []]);
  timers.mockRestore();
  await pool.end();
});

test.each([
  ['is never used', 'console.log("a1")'],
  ['allows exit on idle', 'pool.query(text).then(({ rows }) => console.log(rows[0].node))'],
  [
    'is ended',
    'pool.explain(text).then(() => pool.query(text)).then(async ({ rows }) => (await pool.end(), console.log(rows[0].node)))',
  ],
])('a process whose pool %s does its work and exits', async (name, work) => {
  const config = yard.config({
    replicas: [replica(0)],
    idleTimeoutMillis: 0,
    allowExitOnIdle: name === 'allows exit on idle',
  });
  const program = `const pool = new (require('./').Pool)(JSON.parse(process.env.CONFIG)); const text = process.env.TEXT; ${work}`;
  const env = { ...process.env, CONFIG: JSON.stringify(config), TEXT: yard.read() };
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', program], {
    env,
    cwd: `${__dirname}/../..`,
    timeout: 30_000,
  });
  expect(stdout).toBe('a1\n');
});
