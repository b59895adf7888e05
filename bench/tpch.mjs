// TPC-H's queries on four shards beside one server. It fails on an answer that is not one server's.
// Usage: node bench/tpch.mjs DIRECTORY [--placement orders|all] [--rounds 5] [number of a query…]
// The directory holds schema.sql, dbgen's *.tbl files and the queries as 1.sql to 22.sql, each one statement.
import { createReadStream, readFileSync } from 'node:fs';
import { loadavg } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { pipeline } from 'node:stream/promises';
import { parseArgs } from 'node:util';
import copy from 'pg-copy-streams';
import { timeBoth, withShardsAndOne } from './beside-one.mjs';
import { miss } from './throughput/report-ratios.mjs';

const option = (value) => ({ type: 'string', default: value });
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { placement: option('orders'), rounds: option('5') },
});
const [directory, ...chosen] = positionals;
if (!directory) throw new Error('Name the directory with the schema, the data and the queries.');
const [MAX_EACH, MAX_MEAN] = [5, 2];

const TABLES = ['region', 'nation', 'supplier', 'part', 'partsupp', 'customer', 'orders', 'lineitem'];
const ORDERS = { orders: 'o_orderkey', lineitem: 'l_orderkey' };
/** The shard keys. Every other table is a reference table. */
const KEYS = {
  orders: ORDERS,
  all: { ...ORDERS, customer: 'c_custkey', part: 'p_partkey', partsupp: 'ps_partkey', supplier: 's_suppkey' },
}[flags.placement];
if (!KEYS) throw new Error('--placement is "orders" or "all".');

const read = (name) => readFileSync(join(directory, name), 'utf8');

/** Some builds of dbgen end each line with a delimiter. */
async function* linesOf(table) {
  let batch = '';
  for await (const line of createInterface(createReadStream(join(directory, `${table}.tbl`)))) {
    batch += `${line.endsWith('|') ? line.slice(0, -1) : line}\n`;
    if (batch.length < 65_536) continue;
    yield batch;
    batch = '';
  }
  yield batch;
}

async function load(db) {
  const client = await db.connect();
  try {
    for (const table of TABLES)
      await pipeline(linesOf(table), client.query(copy.from(`COPY ${table} FROM STDIN (DELIMITER '|')`)));
  } finally {
    client.release();
  }
}

const tables = Object.fromEntries(TABLES.map((name) => [name, KEYS[name] ? { key: KEYS[name] } : { reference: true }]));
await withShardsAndOne(read('schema.sql'), tables, async (both) => {
  await Promise.all([load(both.pool), load(both.one)]);
  for (const node of both.nodes) await node.query('VACUUM ANALYZE');
  const results = {};
  const ratios = [];
  for (const number of chosen.length > 0 ? chosen : Array.from({ length: 22 }, (_, index) => index + 1)) {
    const text = read(`${number}.sql`);
    const { sharded, plain, rows } = await timeBoth(both, { text }, { rounds: Number(flags.rounds) });
    const { kind, tier = kind } = await both.pool.explain(text);
    const times = sharded / plain;
    ratios.push(times);
    results[`Q${number}`] = {
      tier,
      rows,
      ms: +sharded.toFixed(1),
      'one server': +plain.toFixed(1),
      times: +times.toFixed(2),
    };
    if (times > MAX_EACH) miss(`Q${number} takes over ${MAX_EACH} times as long`);
  }
  console.table(results);
  const mean = Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);
  console.log(`Geometric mean: ${mean.toFixed(2)}. Load average: ${loadavg()[0].toFixed(1)}`);
  if (mean >= MAX_MEAN) miss(`the geometric mean is not under ${MAX_MEAN}`);
});
