// Times the longest pause in a stream of writes while the primary changes, with pgyard's default settings.
// Usage: node bench/failover.mjs [rounds] [part of a case's name]
import { setTimeout as sleep } from 'node:timers/promises';

import { FailoverMonitor, switchover } from '../dist/replica-health/index.js';
import { Pool } from '../dist/router/index.js';
import { startCluster, waitFor } from '../dist/sandbox/index.js';

const ROUNDS = Number(process.argv[2] ?? 3);
const CALLERS = 4;
const QUORUM = 'ANY 1 (a1, a2)';

// `change` may return the moment from which to time. Otherwise the longest pause between two commits counts.
const CASES = [
  { name: 'primary killed', limitMs: 5000, sync: true, monitors: 2, change: ({ a }) => a.kill() },
  { name: 'primary frozen', limitMs: 5000, sync: true, monitors: 2, change: ({ a }) => a.pause() },
  { name: 'promoted by hand, old primary dead', limitMs: 500, change: (shard) => promote(shard, () => shard.a.kill()) },
  {
    name: 'promoted by hand, old primary frozen',
    limitMs: 500,
    change: (shard) => promote(shard, () => shard.a.pause()),
  },
  {
    name: 'promoted by hand, old primary alive',
    limitMs: 500,
    mayLose: true,
    change: (shard) => promote(shard, () => {}),
  },
  { name: 'switchover, synchronous', limitMs: 1000, sync: true, change: ({ options }) => switchover(options) },
  { name: 'switchover, asynchronous', limitMs: 1000, change: ({ options }) => switchover(options) },
].filter(({ name }) => name.includes(process.argv[3] ?? ''));

const witness = await startCluster({ shards: { w: {} } });
try {
  const rows = [];
  for (const one of CASES) {
    const runs = [];
    for (let round = 0; round < ROUNDS; round++) runs.push(await measure(one));
    const times = runs.map(({ ms }) => Math.round(ms)).sort((x, y) => x - y);
    const total = (field) => runs.reduce((sum, run) => sum + run[field], 0);
    const [median, worst, lost] = [times[times.length >> 1], times.at(-1), total('lost')];
    rows.push({ case: one.name, median, worst, limit: one.limitMs, errors: total('errors'), lost });
    if (median > one.limitMs || (lost > 0 && !one.mayLose)) process.exitCode = 1;
  }
  console.table(rows);
} finally {
  await witness.stop();
}

async function promote({ a1 }, fault) {
  await fault();
  await sleep(300 + Math.random() * 500);
  await a1.query('SELECT pg_promote(wait => false)');
  while ((await a1.query('SELECT pg_is_in_recovery() AS still')).rows[0].still) await sleep(2);
  return performance.now();
}

async function measure({ sync, monitors: count = 0, change }) {
  // The sandbox shortens this setting, which would flatter the result.
  const cluster = await startCluster({
    shards: { a: { replicas: 2 } },
    settings: { wal_retrieve_retry_interval: '5s' },
  });
  const [a, a1, a2] = cluster.nodes;
  const nodes = cluster.nodes.map((node) => ({ connection: node.options, peer: node.peerAddress }));
  const options = { shard: 'a', nodes, witness: witness.node('w').options };
  const monitors = Array.from({ length: count }, () => new FailoverMonitor(options));
  const pool = new Pool({ ...a.options, replicas: [a1.url, a2.url] }).on('error', () => undefined);
  const commits = [];
  let [nextId, errors, running] = [0, 0, true];
  async function write() {
    while (running) {
      const id = nextId++;
      await pool.query(`INSERT INTO t VALUES ($1) RETURNING current_setting('cluster_name') AS node`, [id]).then(
        ({ rows }) => commits.push({ id, node: rows[0].node, at: performance.now() }),
        () => errors++,
      );
      await sleep(10);
    }
  }
  try {
    if (sync) await a.configure({ synchronous_standby_names: QUORUM });
    await a.query('CREATE TABLE t (id int PRIMARY KEY)');
    await Promise.all(monitors.map((monitor) => monitor.start()));
    const callers = Array.from({ length: CALLERS }, write);
    await sleep(1000 + Math.random() * 500);
    const startedAt = performance.now();
    const from = await change({ a, a1, options });
    await waitFor(() => commits.some(({ node }) => node !== 'a'), 'writes to resume');
    running = false;
    await Promise.all(callers);
    const first = commits.find(({ node }) => node !== 'a');
    const pauses = commits.map(({ at }, index) => (at > startedAt && index > 0 ? at - commits[index - 1].at : 0));
    const kept = new Set((await cluster.node(first.node).query('SELECT id FROM t')).rows.map(({ id }) => id));
    const ms = typeof from === 'number' ? Math.max(0, first.at - from) : Math.max(...pauses);
    return { ms, errors, lost: commits.filter(({ id }) => !kept.has(id)).length };
  } finally {
    running = false;
    await Promise.all([pool.end(), ...monitors.map((monitor) => monitor.stop())]);
    await cluster.stop();
  }
}
