// Streams rows in order from four shards and watches this process's memory, then times the tiers beside one server.
// Usage: node bench/scatter.mjs [rows]
import pg from 'pg';
import QueryStream from 'pg-query-stream';

import { Pool } from '../dist/router/index.js';
import { startCluster } from '../dist/sandbox/index.js';
import { ShardMap } from '../dist/shard-map/index.js';
import { createCatalog, writeIdentity } from '../dist/shard-map/internal.js';

const ROWS = Number(process.argv[2] ?? 5_000_000);
const SMALL_ROWS = 100_000;
const SHARDS = ['a', 'b', 'c', 'd'];
const MAX_RESIDENT_MB = 200;
const BY_ID = { kind: 'sharded', key: 'id', distribution: 'hash' };

const cluster = await startCluster({
  shards: Object.fromEntries([...SHARDS, 'one'].map((name) => [name, {}])),
  icuLocale: 'en-US',
});
const pool = new Pool({ ...cluster.node('a').options, sharding: true });
const one = new pg.Pool(cluster.node('one').options);
try {
  await load();
  console.table([
    await stream('id', (row, previous) => row.id > previous.id),
    await stream('name', (row, previous) => row.name > previous.name),
  ]);
  console.log(`A top-10 fetched this many rows from each shard: ${await rowsFetchedByTopTen()}`);
  const timings = [];
  for (const text of [
    'SELECT id FROM small ORDER BY id DESC LIMIT 10',
    'SELECT id FROM small ORDER BY name LIMIT 10',
    'SELECT other % 10, avg(id) FROM small GROUP BY 1',
    'SELECT count(*) FROM small x JOIN small y ON y.id = x.other WHERE x.id < 100',
    'SELECT count(*) FROM small x JOIN small y ON y.id = x.other',
  ]) {
    timings.push(await compare(text));
  }
  console.table(timings);
} finally {
  await Promise.all([pool.end(), one.end()]);
  await cluster.stop();
}

async function load() {
  const address = ({ options }) => `postgres://${options.user}@${options.host}:${options.port}/${options.database}`;
  const map = ShardMap.create({
    shards: SHARDS.map((name) => ({ name, primary: address(cluster.node(name)) })),
    tables: ['large', 'small'].map((name) => ({ schema: 'public', name, placement: BY_ID })),
  });
  for (const node of cluster.nodes) {
    const isShard = SHARDS.includes(node.name);
    const owned = isShard ? map.ownershipSql(BY_ID, 'integer', node.name, 'id') : 'true';
    for (const [table, rows] of Object.entries({ large: isShard ? ROWS : 0, small: SMALL_ROWS })) {
      await node.query(`
        CREATE TABLE ${table} AS
        SELECT id, 'name ' || lpad(id::text, 9, '0') AS name, (id * 7919::int8 % ${rows})::int AS other
        FROM generate_series(1, ${rows}) id WHERE ${owned};
        CREATE UNIQUE INDEX ON ${table} (id); CREATE INDEX ON ${table} (name); ANALYZE ${table}`);
    }
    if (isShard) await writeIdentity(node, { clusterId: map.clusterId, shard: node.name });
  }
  await createCatalog(cluster.node('a'), map);
}

async function stream(column, follows) {
  const client = await pool.connect();
  const startedAt = performance.now();
  let rows = 0;
  let previous;
  for await (const row of client.query(
    new QueryStream(`SELECT * FROM large ORDER BY ${column}`, [], { batchSize: 1000 }),
  )) {
    if (previous && !follows(row, previous)) throw new Error(`row ${rows} is out of order`);
    previous = row;
    rows++;
  }
  client.release();
  const peak = Math.round(process.resourceUsage().maxRSS / 1024);
  if (rows !== ROWS || peak >= MAX_RESIDENT_MB) process.exitCode = 1;
  const seconds = (performance.now() - startedAt) / 1000;
  return { 'ordered by': column, rows, seconds: Number(seconds.toFixed(1)), 'peak resident MB so far': peak };
}

/** Counts the rows that arrive on the connections, under the pool. */
async function rowsFetchedByTopTen() {
  const byPort = new Map();
  class CountingClient extends pg.Client {
    constructor(config) {
      super(config);
      this.connection.on('dataRow', ({ fields }) => {
        if (fields[0] === 'counted') byPort.set(this.port, (byPort.get(this.port) ?? 0) + 1);
      });
    }
  }
  const counting = new Pool({ ...cluster.node('a').options, sharding: true, Client: CountingClient });
  await counting.query(`SELECT 'counted', id FROM large ORDER BY other DESC LIMIT 10`);
  await counting.end();
  const counts = [...byPort.values()];
  if (counts.length !== SHARDS.length || counts.some((count) => count > 10)) process.exitCode = 1;
  return counts.join(', ');
}

/** Medians of interleaved rounds. */
async function compare(text) {
  const times = new Map([pool, one].map((client) => [client, []]));
  for (let round = 0; round < 15; round++) {
    for (const [client, taken] of times) {
      const startedAt = performance.now();
      await client.query(text);
      taken.push(performance.now() - startedAt);
    }
  }
  const [sharded, plain] = [...times.values()].map((taken) => taken.sort((a, b) => a - b)[7]);
  const { tier } = await pool.explain(text);
  return { text, tier, ms: Number(sharded.toFixed(1)), 'times one server': Number((sharded / plain).toFixed(1)) };
}
