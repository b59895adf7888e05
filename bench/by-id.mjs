// Rows by id on eight shards, beside the same statements with their shard key, as ratios within one run. Then what the
// servers receive for each at 2 and 32 shards.
// Usage: node bench/by-id.mjs [--callers 1,32] [--rounds 81] [--ms 100] [read] [update] [insert] [statements]
import { loadavg } from 'node:os';
import { parseArgs } from 'node:util';

import { initCluster, parseConfig } from '../dist/admin/index.js';
import { Pool } from '../dist/router/index.js';
import { startCluster } from '../dist/sandbox/index.js';
import { miss, reportRatios } from './throughput/report-ratios.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { callers: text('1,32'), rounds: text('81'), ms: text('100') },
});
const isWanted = (name) => positionals.length === 0 || positionals.includes(name);

const [ROWS, RECENT_ROWS, TENANTS, CONNECTIONS] = [60_000, 5000, 1000, 32];
const TARGETS = { 'seen lately': 0.8, 'never seen': 0.4, 'one checked': 0.4, 'drawn id': 0.95 };
const SCHEMA = `
  CREATE TABLE item (id int PRIMARY KEY, tenant int NOT NULL, n int NOT NULL DEFAULT 0, note text);
  CREATE TABLE checked (tenant int, email text UNIQUE, note text);
  CREATE TABLE like_checked (tenant int, email text, note text, UNIQUE (email, tenant));
  CREATE TABLE drawn (id bigserial PRIMARY KEY, tenant int, note text);
  CREATE TABLE like_drawn (id bigserial, tenant int, note text, PRIMARY KEY (id, tenant))`;
const TABLES = {
  item: { key: 'tenant', lookup: ['id'] },
  ...Object.fromEntries(['checked', 'like_checked', 'drawn', 'like_drawn'].map((name) => [name, { key: 'tenant' }])),
};
const STATEMENTS = { read: 'SELECT id, n, note FROM item', update: 'UPDATE item SET n = n + 1' };

const tenantOf = (id) => id % TENANTS;
const below = (count) => Math.floor(Math.random() * count);
const shardNames = (count) => Array.from({ length: count }, (_, index) => `s${String(index).padStart(2, '0')}x`);

if (['read', 'update', 'insert'].some(isWanted)) await measureRates();
if (isWanted('statements')) await countStatements();
console.log(`Load average: ${loadavg()[0].toFixed(1)}`);

/** Sets a cluster up as its owner would. Gives a maker of pools. */
async function setUp(urls, rows) {
  for (const connectionString of Object.values(urls)) {
    const plain = new Pool({ connectionString });
    await plain.query(SCHEMA).finally(() => plain.end());
  }
  const shards = Object.fromEntries(Object.entries(urls).map(([name, primary]) => [name, { primary }]));
  await initCluster(parseConfig(JSON.stringify({ shards, tables: TABLES }), 'the benchmark', {}));
  const [connectionString] = Object.values(urls);
  const newPool = () => new Pool({ connectionString, sharding: true, max: CONNECTIONS, idleTimeoutMillis: 60_000 });
  const loader = newPool();
  const load = `INSERT INTO item (id, tenant, note) SELECT i, i % ${TENANTS}, md5(i::text) FROM generate_series($1::int, $2) i`;
  for (let id = 0; id < rows; id += 5000) await loader.query(load, [id, Math.min(id + 5000, rows) - 1]);
  await loader.query('ANALYZE');
  await loader.end();
  return newPool;
}

async function onOneRow(pool, sql, values) {
  const { rowCount } = await pool.query(sql, values);
  if (rowCount !== 1) throw new Error(`${rowCount} rows for ${sql} ${values}`);
}

function byKey(pool, sql, id) {
  return onOneRow(pool, `${sql} WHERE id = $1 AND tenant = $2`, [id, tenantOf(id)]);
}

function byId(pool, sql, id) {
  return onOneRow(pool, `${sql} WHERE id = $1`, [id]);
}

async function measureRates() {
  const names = shardNames(8);
  const cluster = await startCluster({
    shards: Object.fromEntries(names.map((name) => [name, {}])),
    settings: { max_connections: '200' },
  });
  const pools = new Set();
  try {
    const newPool = await setUp(Object.fromEntries(names.map((name) => [name, cluster.node(name).url])), ROWS);
    const open = () => [...pools.add(newPool())].at(-1);
    const close = (pool) => (pools.delete(pool), pool.end());
    const pool = open();
    const report = reportRatios(flags, TARGETS);
    for (const [workload, sql] of Object.entries(STATEMENTS).filter(([name]) => isWanted(name))) {
      for (let id = 0; id < RECENT_ROWS; id++) await byKey(pool, sql, id);
      await report(workload, {
        'with its key': () => byKey(pool, sql, below(RECENT_ROWS)),
        'seen lately': () => byId(pool, sql, below(RECENT_ROWS)),
        'never seen': neverSeen(sql, open, close),
      });
    }
    if (!isWanted('insert')) return;
    let serial = 0;
    const withEmail = (table) => () =>
      onOneRow(pool, `INSERT INTO ${table} VALUES ($1, $2, 'note')`, [below(TENANTS), `user${serial++}@example.com`]);
    const withId = (table) => () =>
      onOneRow(pool, `INSERT INTO ${table} (tenant, note) VALUES ($1, 'note') RETURNING id`, [below(TENANTS)]);
    await report('insert', { 'with its key': withEmail('like_checked'), 'one checked': withEmail('checked') });
    // Its whole cost is less than the noise of the usual number of rounds.
    await report('insert', { 'with its key': withId('like_drawn'), 'drawn id': withId('drawn') }, 8);
  } finally {
    await Promise.all([...pools].map((pool) => pool.end()));
    await cluster.stop();
  }
}

/** A pool remembers each row that it finds. So it names each once, and gives way to a new one between two rounds. */
function neverSeen(sql, open, close) {
  let [pool, next] = [undefined, ROWS];
  const operation = () => {
    if (next >= ROWS) throw new Error('a round has used up the rows: lower --ms');
    return byId(pool, sql, next++);
  };
  operation.reset = async () => {
    if (next < ROWS * 0.75) return;
    if (pool) await close(pool);
    [pool, next] = [open(), 0];
    // Opens its connections.
    await Promise.all(Array.from({ length: 2000 }, operation));
  };
  return operation;
}

/** As pg_stat_statements counts them. The shards are databases of one server. */
async function countStatements() {
  const [runs, counts] = [200, {}];
  const receivedSql = `SELECT coalesce(sum(calls), 0)::int AS calls FROM pg_stat_statements
    WHERE query ~* '\\m(item|look_up)\\M|^(begin|commit|prepare)' AND query !~ 'pg_stat'`;
  const settings = { shared_preload_libraries: 'pg_stat_statements', max_connections: '300' };
  const cluster = await startCluster({ shards: { server: {} }, settings });
  const server = cluster.node('server');
  try {
    await server.query('CREATE EXTENSION pg_stat_statements');
    for (const size of [2, 32]) {
      const urls = {};
      for (const name of shardNames(size)) {
        await server.query(`CREATE DATABASE ${name}_of_${size}`);
        urls[name] = Object.assign(new URL(server.url), { pathname: `${name}_of_${size}` }).href;
      }
      const newPool = await setUp(urls, 2 * runs);
      for (const [workload, sql] of Object.entries(STATEMENTS)) {
        const pool = newPool();
        // Connects, so that no look-up is given up for being slow.
        for (let id = runs; id < 2 * runs; id++) await byId(pool, sql, id);
        for (const rows of ['never seen', 'seen lately']) {
          await server.query('SELECT pg_stat_statements_reset()');
          for (let id = 0; id < runs; id++) await byId(pool, sql, id);
          (counts[`${workload}, ${rows}`] ??= {})[`${size} shards`] =
            (await server.query(receivedSql)).rows[0].calls / runs;
        }
        await pool.end();
      }
    }
  } finally {
    await cluster.stop();
  }
  console.table(counts);
  for (const [name, count] of Object.entries(counts))
    if (Math.round(count['32 shards']) > Math.round(count['2 shards'])) miss(`${name}: the statements grow`);
}
