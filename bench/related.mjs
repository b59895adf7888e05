// Related tables on four shards, beside tables that have the shard key in every row and constraint, as ratios within one run.
// Usage: node bench/related.mjs [--callers 1,32] [--rounds 41] [--ms 100]
import { loadavg } from 'node:os';
import { parseArgs } from 'node:util';

import { initCluster, parseConfig } from '../dist/admin/index.js';
import { Pool } from '../dist/router/index.js';
import { startCluster } from '../dist/sandbox/index.js';
import { reportRatios } from './throughput/report-ratios.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values: flags } = parseArgs({ options: { callers: text('1,32'), rounds: text('41'), ms: text('100') } });

const [ORGS, DOCS, NOTES] = [1000, 3000, 9000];
const SHARDS = ['a', 'b', 'c', 'd'];
const SCHEMA = `
  CREATE TABLE person (id int PRIMARY KEY);
  CREATE TABLE doc (id int PRIMARY KEY, org int NOT NULL, title text);
  CREATE TABLE note (id int PRIMARY KEY, doc_id int NOT NULL REFERENCES doc, body text);
  CREATE TABLE star (note_id int NOT NULL REFERENCES note, label text);
  CREATE INDEX ON doc (org); CREATE INDEX ON note (doc_id); CREATE INDEX ON star (note_id);
  CREATE TABLE keyed_doc (id int, org int, title text, PRIMARY KEY (id, org));
  CREATE TABLE keyed_note (id int, org int, doc_id int, body text, PRIMARY KEY (id, org), FOREIGN KEY (doc_id, org) REFERENCES keyed_doc);
  CREATE TABLE keyed_star (note_id int, org int, label text, FOREIGN KEY (note_id, org) REFERENCES keyed_note);
  CREATE INDEX ON keyed_doc (org); CREATE INDEX ON keyed_note (doc_id); CREATE INDEX ON keyed_star (note_id);
  CREATE TABLE visit (org int NOT NULL, person_id int REFERENCES person)`;
const TABLES = {
  note: { parent: 'doc' },
  star: { parent: 'note' },
  ...Object.fromEntries(
    ['doc', 'keyed_doc', 'keyed_note', 'keyed_star', 'visit'].map((name) => [name, { key: 'org' }]),
  ),
};
const series = (count) => `FROM generate_series(0, ${count - 1}) i`;
const ROWS = `
  INSERT INTO person SELECT i ${series(ORGS)};
  INSERT INTO doc SELECT i, i % ${ORGS}, md5(i::text) ${series(DOCS)};
  INSERT INTO note SELECT i, i % ${DOCS}, md5(i::text) ${series(NOTES)};
  INSERT INTO star SELECT i, 'star' ${series(NOTES)};
  INSERT INTO keyed_doc SELECT i, i % ${ORGS}, md5(i::text) ${series(DOCS)};
  INSERT INTO keyed_note SELECT i, i % ${ORGS}, i % ${DOCS}, md5(i::text) ${series(NOTES)};
  INSERT INTO keyed_star SELECT i, i % ${ORGS}, 'star' ${series(NOTES)}`;
const join = (prefix, more) => `SELECT d.title, n.body, s.label FROM ${prefix}doc d
  JOIN ${prefix}note n ON n.doc_id = d.id ${more('n', 'd')} JOIN ${prefix}star s ON s.note_id = n.id ${more('s', 'n')} WHERE d.org = $1`;
const [BY_ID, BY_KEYS] = [join('', () => ''), join('keyed_', (one, other) => `AND ${one}.org = ${other}.org`)];

const below = (count) => Math.floor(Math.random() * count);
const cluster = await startCluster({
  shards: Object.fromEntries(SHARDS.map((name) => [name, {}])),
  settings: { max_connections: '200', max_prepared_transactions: '200' },
});
const pool = new Pool({ ...cluster.node('a').options, sharding: true, max: 32, idleTimeoutMillis: 60_000 });
const giving = (count, sql, values) => async () => {
  const { rowCount } = await pool.query(sql, values());
  if (rowCount !== count) throw new Error(`${rowCount} rows for ${sql}`);
};
try {
  for (const name of SHARDS) await cluster.node(name).query(SCHEMA);
  const shards = Object.fromEntries(SHARDS.map((name) => [name, { primary: cluster.node(name).url }]));
  await initCluster(parseConfig(JSON.stringify({ shards, tables: TABLES }), 'the benchmark', {}));
  await pool.query(ROWS);
  await pool.query('ANALYZE');
  const { shards: asked } = await pool.explain(BY_ID, [7]);
  if (asked.length !== 1) throw new Error(`the join by id asks ${asked.length} shards`);

  const report = reportRatios(flags, { 'by id': 0.9 });
  const org = () => [below(ORGS)];
  await report('join', { 'with keys': giving(NOTES / ORGS, BY_KEYS, org), 'by id': giving(NOTES / ORGS, BY_ID, org) });
  await report('insert', {
    'with keys': giving(1, `INSERT INTO keyed_star VALUES ($1, $2, 'new')`, () =>
      [below(NOTES)].flatMap((id) => [id, id % ORGS]),
    ),
    'by parent': giving(1, `INSERT INTO star VALUES ($1, 'new')`, () => [below(NOTES)]),
    crossing: giving(1, 'INSERT INTO visit VALUES ($1, $2)', () => [below(ORGS), below(ORGS)]),
  });
} finally {
  await pool.end();
  await cluster.stop();
}
console.log(`Load average: ${loadavg()[0].toFixed(1)}`);
