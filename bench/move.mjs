// Moves half of a table to a second shard under load. Times the copy beside a binary COPY pipe of the same rows, and
// records the longest that a caller waited and the mover's memory.
// Usage: node bench/move.mjs [rows]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { loadavg } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import copyStreams from 'pg-copy-streams';

import { initCluster, parseConfig } from '../dist/admin/index.js';
import { Pool } from '../dist/router/index.js';
import { startCluster } from '../dist/sandbox/index.js';
import { proposeAssignment } from '../dist/shard-map/index.js';

const ROWS = Number(process.argv[2] ?? 1_000_000);
const ROWS_EACH = 100;
const CALLERS = 4;
const THINK_MS = 10;
const TARGETS = { stallMs: 250, copyRatio: 0.7, moverMb: 150 };
const COLUMNS = '(tenant int, id int, n int NOT NULL DEFAULT 0, note text, PRIMARY KEY (tenant, id))';
const REPORT_MEMORY = `data:text/javascript,process.on('exit',()=>console.error('kB',process.resourceUsage().maxRSS))`;

const cluster = await startCluster({ shards: { a: {}, b: {} }, settings: { shared_buffers: '128MB' } });
const [a, b] = [cluster.node('a'), cluster.node('b')];
const pool = new Pool({ ...a.options, sharding: true });
const longestMs = {};
let [phase, updates, isRunning] = ['warm-up', 0, true];
try {
  const map = await load();
  const callers = Promise.all(Array.from({ length: CALLERS }, call));
  await sleep(2000);
  phase = 'no move';
  await sleep(5000);
  phase = 'pipe';
  const pipeSeconds = await timePipe(map);
  const { copySeconds, moverMb, report } = await timeMove();
  isRunning = false;
  await callers;

  const [found] = (await pool.query('SELECT count(*)::int AS rows, sum(n)::int AS updates FROM item')).rows;
  if (found.rows !== ROWS || found.updates !== updates) throw new Error(`lost or doubled: ${JSON.stringify(found)}`);
  const steps = Object.keys(longestMs).filter((name) => !['warm-up', 'no move', 'pipe'].includes(name));
  const stallMs = Math.max(...steps.map((step) => longestMs[step]));
  const copyRatio = Number((pipeSeconds / copySeconds).toFixed(2));
  console.log('The longest wait of a caller, in ms:', longestMs);
  console.table([
    { rows: ROWS, pipeSeconds, copySeconds, copyRatio, stallMs, pauseMs: report.longestPauseMs, moverMb },
  ]);
  console.log(`${updates} updates, none lost or doubled. Load average: ${loadavg()[0].toFixed(1)}`);
  if (stallMs >= TARGETS.stallMs || copyRatio < TARGETS.copyRatio || moverMb >= TARGETS.moverMb) {
    console.error('A target was missed:', TARGETS);
    process.exitCode = 1;
  }
} finally {
  isRunning = false;
  await pool.end();
  await cluster.stop();
}

async function load() {
  for (const node of [a, b]) await node.query(`CREATE TABLE item ${COLUMNS}`);
  await a.query(
    `INSERT INTO item SELECT i / ${ROWS_EACH}, i % ${ROWS_EACH}, 0, md5(i::text) FROM generate_series(0, ${ROWS - 1}) i`,
  );
  await a.query('VACUUM ANALYZE item');
  await a.query('CHECKPOINT');
  const place = ({ url, peerAddress: { host, port } }) => ({ primary: { url, peer: `${host}:${port}` } });
  const config = { shards: { a: place(a), b: place(b) }, tables: { item: { key: 'tenant' } } };
  return (await initCluster(parseConfig(JSON.stringify(config), 'the benchmark', {}))).map;
}

async function call() {
  for (let turn = 0; isRunning; turn++) {
    const row = Math.floor(Math.random() * ROWS);
    const sql = turn % 2 === 0 ? 'UPDATE item SET n = n + 1' : 'SELECT n FROM item';
    const [startedAt, startedIn] = [performance.now(), phase];
    const { rowCount } = await pool.query(`${sql} WHERE tenant = $1 AND id = $2`, [
      Math.floor(row / ROWS_EACH),
      row % ROWS_EACH,
    ]);
    longestMs[startedIn] = Math.max(longestMs[startedIn] ?? 0, Math.ceil(performance.now() - startedAt));
    if (rowCount !== 1) throw new Error(`a statement found ${rowCount} rows`);
    if (turn % 2 === 0) updates++;
    await sleep(THINK_MS);
  }
}

async function timePipe(map) {
  const moved = map.next({ assignment: proposeAssignment(map.shards, map.virtualShards, map.document.assignment) });
  const filter = moved.ownershipSql(map.placementOf('public', 'item'), 'integer', 'b', 'tenant');
  const [source, target] = [new pg.Client(a.options), new pg.Client(b.options)];
  await Promise.all([source.connect(), target.connect()]);
  await target.query(`CREATE TABLE piped ${COLUMNS}`);
  const startedAt = performance.now();
  await pipeline(
    source.query(copyStreams.to(`COPY (SELECT * FROM item WHERE ${filter}) TO STDOUT (FORMAT binary)`)),
    target.query(copyStreams.from('COPY piped FROM STDIN (FORMAT binary)')),
  );
  const seconds = secondsSince(startedAt);
  await target.query('DROP TABLE piped');
  await Promise.all([source.end(), target.end()]);
  return seconds;
}

async function timeMove() {
  phase = 'checks';
  const main = join(import.meta.dirname, '..', 'dist', 'cli', 'main.js');
  const env = { ...process.env, DATABASE_URL: a.url };
  const mover = spawn(process.execPath, ['--import', REPORT_MEMORY, main, 'rebalance', '--yes', '--json'], { env });
  const [out, exit] = [text(mover.stdout), once(mover, 'exit')];
  let [copySeconds, moverMb, phaseAt] = [0, 0, 0];
  for await (const line of createInterface({ input: mover.stderr })) {
    if (line.startsWith('kB ')) moverMb = Math.round(Number(line.slice(3)) / 1024);
    else console.log(line);
    const step = /^batch .*?: ([a-z-]+)/.exec(line)?.[1];
    if (step === undefined || step === phase) continue;
    if (phase === 'copy') copySeconds += secondsSince(phaseAt);
    [phase, phaseAt] = [step, performance.now()];
  }
  if ((await exit)[0] !== 0) throw new Error('the move failed');
  return { copySeconds, moverMb, report: JSON.parse(await out) };
}

function secondsSince(startedAt) {
  return Number(((performance.now() - startedAt) / 1000).toFixed(2));
}
