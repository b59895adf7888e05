// Loads a data set through the pool into three shards with replicas, and into one plain server. Then compares their
// tables, and their answers to its queries.
import { resolve } from 'node:path';
import pg from 'pg';

import { formatTableName, initCluster, parseConfig } from '../../dist/admin/index.js';
import { Pool } from '../../dist/router/index.js';
import { startCluster } from '../../dist/sandbox/index.js';
import { compareTables } from './compare-tables.mjs';
import { judge, passes, REQUIRED_EQUAL } from './judge.cjs';
import { LOADERS, readFiles } from './load-rows.mjs';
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
  const pools = [];
  try {
    await plain.query(dataSet.schema);
    const files = await readFiles(dataSet, plain);
    for (const file of files) await LOADERS.COPY(plain, file);

    // Each way of loading has a database of its own on the shards. The queries run on the last.
    let map;
    for (const [way, load] of Object.entries(LOADERS)) {
      const database = `by_${way.toLowerCase()}`;
      for (const { primary } of shards) await primary.query(`CREATE DATABASE ${database}`);
      await cluster.caughtUp();
      ({ map } = await initCluster(configFor(shards, database, dataSet.tables)));
      pools.push(new Pool({ ...shards[0].primary.options, database, sharding: true }));
      await pools.at(-1).query(dataSet.schema);
      for (const file of files) await load(pools.at(-1), file);
      await compareTables(files, { way, map, shards, database, plain });
    }
    for (const { table, rows } of files) {
      const { kind } = map.placementOf(table.schema, table.name);
      console.log(`Loaded ${rows.length} rows into ${formatTableName(table)} (${kind}).`);
    }
    const pool = pools.at(-1);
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
    await Promise.all([...pools, plain].map((pool) => pool.end()));
    await cluster.stop();
  }
}

function configFor(shards, database, tables) {
  const urlOf = ({ url }) => Object.assign(new URL(url), { pathname: database }).href;
  const addresses = shards.map(({ name, primary, replicas }) => [
    name,
    { primary: urlOf(primary), replicas: replicas.map(urlOf) },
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
