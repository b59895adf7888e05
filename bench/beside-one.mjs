import pg from 'pg';
import { initCluster, parseConfig } from '../dist/admin/index.js';
import { Pool } from '../dist/router/index.js';
import { startCluster } from '../dist/sandbox/index.js';

const SHARDS = ['a', 'b', 'c', 'd'];
const AS_TEXT = { getTypeParser: () => (text) => text };

/** Four shards and one plain server with the same schema and settings. `work` gets a pool on each. */
export async function withShardsAndOne(schema, tables, work) {
  const cluster = await startCluster({
    shards: Object.fromEntries([...SHARDS, 'one'].map((name) => [name, {}])),
    settings: { shared_buffers: '256MB' },
  });
  const pool = new Pool({ ...cluster.node('a').options, sharding: true });
  const one = new pg.Pool(cluster.node('one').options);
  try {
    for (const node of cluster.nodes) await node.query(schema);
    const shards = Object.fromEntries(SHARDS.map((name) => [name, { primary: cluster.node(name).url }]));
    await initCluster(parseConfig(JSON.stringify({ shards, tables }), 'the benchmark', {}));
    return await work({ pool, one, nodes: cluster.nodes });
  } finally {
    await Promise.all([pool.end(), one.end()]);
    await cluster.stop();
  }
}

/** Throws unless both give the same rows. Then gives the median times of interleaved runs, in milliseconds. */
export async function timeBoth({ pool, one }, query, { rounds, ms = 0 }) {
  const run = (db) => db.query({ ...query, rowMode: 'array', types: AS_TEXT });
  const [ours, theirs] = [await run(pool), await run(one)];
  if (JSON.stringify(ours.rows) !== JSON.stringify(theirs.rows)) throw new Error(`the answers differ: ${query.text}`);
  const times = new Map([pool, one].map((db) => [db, []]));
  for (let [round, end] = [0, performance.now() + ms]; round < rounds || performance.now() < end; round++) {
    for (const [db, taken] of times) {
      const startedAt = performance.now();
      await run(db);
      taken.push(performance.now() - startedAt);
    }
  }
  const [sharded, plain] = [...times.values()].map((taken) => taken.sort((a, b) => a - b)[taken.length >> 1]);
  return { sharded, plain, rows: ours.rowCount };
}
