// Loads a data set into three shards with replicas and into one plain server, runs its queries on both, and compares.
import { resolve } from 'node:path';
import pg from 'pg';

import { initCluster, parseConfig } from '../../dist/admin/index.js';
import { Pool } from '../../dist/router/index.js';
import { startCluster } from '../../dist/sandbox/index.js';
import { judge, passes, REQUIRED_EQUAL } from './judge.cjs';
import { loadRows } from './load-rows.mjs';
import { readDataSet } from './read-data-set.mjs';

const SHARDS = { a: { replicas: 1 }, b: { replicas: 1 }, c: { replicas: 1 } };
const STATEMENT_TIMEOUT = '120s';

async function conform(directory) {
  const dataSet = await readDataSet(directory);
  // Under a linguistic collation, a merge that sorts text by its bytes gives itself away.
  const cluster = await startCluster({
    shards: { ...SHARDS, plain: {} },
    icuLocale: 'en-US',
    settings: { statement_timeout: STATEMENT_TIMEOUT },
  });
  const shards = Object.keys(SHARDS).map((name) => cluster.shard(name));
  const plain = new pg.Pool(cluster.node('plain').options);
  let pool;
  try {
    for (const { primary } of cluster.shards) await primary.query(dataSet.schema);
    const { map } = await initCluster(configFor(shards, dataSet.tables));
    pool = new Pool({ ...shards[0].primary.options, sharding: true });
    await loadRows(dataSet, { map, pool, shards, plain: cluster.node('plain') });
    await cluster.caughtUp();

    const verdicts = [];
    for (const query of dataSet.queries) {
      const { verdict, detail } = await judge(query, pool, plain);
      verdicts.push(verdict);
      console.log(`${verdict.padEnd(9)} ${String(query.line).padStart(3)}  ${query.text}`);
      if (detail) console.log(`${' '.repeat(15)}${detail}`);
    }
    return verdicts;
  } finally {
    await Promise.all([pool?.end(), plain.end()]);
    await cluster.stop();
  }
}

function configFor(shards, tables) {
  const addresses = shards.map(({ name, primary, replicas }) => [
    name,
    { primary: primary.url, replicas: replicas.map((replica) => replica.url) },
  ]);
  // As text, and on the first line, so that comments survive and errors give the lines of tables.json.
  return parseConfig(
    `{ "shards": ${JSON.stringify(Object.fromEntries(addresses))}, "tables": ${tables}\n}`,
    'tables.json',
    {},
  );
}

const [directory, ...extra] = process.argv.slice(2);
if (directory === undefined || extra.length > 0) {
  console.error(
    'Usage: npm run conformance -- DIR\nDIR holds schema.sql, tables.json, queries.sql and TABLE.csv files.',
  );
  process.exit(2);
}
try {
  // npm runs scripts in the package's root, wherever it was called.
  const verdicts = await conform(resolve(process.env.INIT_CWD ?? '.', directory));
  const count = (wanted) => `${verdicts.filter((verdict) => verdict === wanted).length} ${wanted}`;
  console.log(`\n${['equal', 'refused', 'different'].map(count).join(', ')}`);
  if (!passes(verdicts)) throw new Error(`No query may be different, and the first ${REQUIRED_EQUAL} must be equal.`);
} catch (error) {
  console.error(error.hint ? `${error.message}\nhint: ${error.hint}` : error.message);
  process.exitCode = 1;
}
