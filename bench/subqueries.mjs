// Correlated and LATERAL subqueries across four shards beside one server, at one size and at ten times that size.
// Usage: node bench/subqueries.mjs [--sizes 200000,2000000] [--ms 1500]
import { asc, eq, relations } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable, text } from 'drizzle-orm/pg-core';
import { loadavg } from 'node:os';
import { parseArgs } from 'node:util';
import { readMap } from '../dist/shard-map/index.js';
import { timeBoth, withShardsAndOne } from './beside-one.mjs';
import { miss } from './throughput/report-ratios.mjs';

const option = (value) => ({ type: 'string', default: value });
const { values: flags } = parseArgs({ options: { sizes: option('200000,2000000'), ms: option('1500') } });
const TARGET = 0.15;
const [CHILDREN_OF_EACH, PARENTS_OF_EACH_ORG] = [10, 100];

// Each table has another shard key, so no parent is with its children.
const SCHEMA = `
  CREATE TABLE p (id int, org int, name text, PRIMARY KEY (id, org));
  CREATE TABLE c (id int PRIMARY KEY, p_id int, g_id int, title text);
  CREATE TABLE g (id int PRIMARY KEY, label text);
  CREATE TABLE unlisted (id int PRIMARY KEY, org int);
  CREATE INDEX ON p (org); CREATE INDEX ON unlisted (org); CREATE INDEX ON c (p_id, id)`;
const KEYS = { p: 'org', c: 'id', g: 'id' };

const COUNT = 'SELECT count(*) FROM c WHERE c.p_id = p.id';
const OF_ORG = 'WHERE p.org = $1 ORDER BY p.id';
const QUERIES = {
  'a join, for comparison': `SELECT p.id, count(c.id) FROM p LEFT JOIN c ON c.p_id = p.id WHERE p.org = $1 GROUP BY 1 ORDER BY 1`,
  'a correlated count': `SELECT p.id, (${COUNT}) FROM p ${OF_ORG}`,
  'the same with LATERAL': `SELECT p.id, n.count FROM p, LATERAL (${COUNT}) n ${OF_ORG}`,
  'the same from an unlisted table': `SELECT p.id, (${COUNT}) FROM unlisted p ${OF_ORG}`,
  'a page of all parents': `SELECT p.id, (${COUNT}) FROM p WHERE p.id > $1 ORDER BY p.id LIMIT 100`,
  'the last three of each': `SELECT p.id, l.title FROM p LEFT JOIN LATERAL
    (SELECT c.id, c.title FROM c WHERE c.p_id = p.id ORDER BY c.id DESC LIMIT 3) l ON true ${OF_ORG}, l.id`,
  'EXISTS in the select list': `SELECT p.id, EXISTS (SELECT FROM c WHERE c.p_id = p.id AND c.g_id % 7 = 0) FROM p ${OF_ORG}`,
  // In the form that Prisma gives `include` with relationJoins, and `_count`.
  'Prisma: include': `SELECT t1.id, t1.name, p_children.__prisma_data__ AS children FROM public.p AS t1 LEFT JOIN LATERAL
    (SELECT COALESCE(JSONB_AGG(__prisma_data__), '[]') AS __prisma_data__ FROM (SELECT t4.__prisma_data__ FROM
      (SELECT JSONB_BUILD_OBJECT('id', t3.id, 'title', t3.title) AS __prisma_data__, t3.id FROM
        (SELECT t2.* FROM public.c AS t2 WHERE t1.id = t2.p_id) AS t3) AS t4 ORDER BY t4.id ASC) AS t5
    ) AS p_children ON true WHERE t1.org = $1 ORDER BY t1.id ASC`,
  'Prisma: _count': `SELECT p.id, COALESCE(counted.n, 0) FROM public.p LEFT JOIN
    (SELECT c.p_id, COUNT(*) AS n FROM public.c WHERE 1=1 GROUP BY c.p_id) AS counted ON p.id = counted.p_id ${OF_ORG}`,
};

function drizzleQueries(org) {
  const p = pgTable('p', { id: integer(), org: integer(), name: text() });
  const c = pgTable('c', { id: integer(), pId: integer('p_id'), gId: integer('g_id'), title: text() });
  const g = pgTable('g', { id: integer(), label: text() });
  const ofP = relations(p, ({ many }) => ({ children: many(c) }));
  const ofC = relations(c, ({ one }) => ({
    parent: one(p, { fields: [c.pId], references: [p.id] }),
    group: one(g, { fields: [c.gId], references: [g.id] }),
  }));
  const { query } = drizzle.mock({ schema: { p, c, g, ofP, ofC } });
  const find = (children) => {
    const { sql, params } = query.p
      .findMany({ where: eq(p.org, org), orderBy: asc(p.id), with: { children: { orderBy: asc(c.id), ...children } } })
      .toSQL();
    return { text: sql, values: params };
  };
  return { 'Drizzle: with': find({}), 'Drizzle: nested, with a limit': find({ limit: 3, with: { group: true } }) };
}

async function load({ nodes }, children) {
  const parents = children / CHILDREN_OF_EACH;
  const orgs = parents / PARENTS_OF_EACH_ORG;
  const map = await readMap(nodes[0]);
  const selects = {
    p: `SELECT i AS id, i % ${orgs} AS org, md5(i::text) FROM generate_series(1, ${parents}) i`,
    c: `SELECT i AS id, i % ${parents} + 1, i % ${parents - 7} + 1, md5(i::text) FROM generate_series(1, ${children}) i`,
    g: `SELECT i AS id, md5(i::text) FROM generate_series(1, ${parents}) i`,
  };
  for (const node of nodes) {
    for (const [table, select] of Object.entries(selects)) {
      const owned =
        node.name === 'one' || map.ownershipSql(map.placementOf('public', table), 'integer', node.name, KEYS[table]);
      await node.query(`SET session_replication_role = replica;
        INSERT INTO ${table} SELECT * FROM (${select}) r WHERE ${owned}; RESET session_replication_role`);
    }
    if (['a', 'one'].includes(node.name)) await node.query(`INSERT INTO unlisted SELECT id, org FROM (${selects.p}) r`);
    await node.query('VACUUM ANALYZE');
  }
}

const ORG = 7;
const queries = {
  ...Object.fromEntries(Object.entries(QUERIES).map(([name, sql]) => [name, { text: sql, values: [ORG] }])),
  ...drizzleQueries(ORG),
};
const tables = Object.fromEntries(Object.entries(KEYS).map(([name, key]) => [name, { key }]));
for (const size of flags.sizes.split(',').map(Number)) {
  await withShardsAndOne(SCHEMA, tables, async (both) => {
    await load(both, size);
    const results = {};
    for (const [name, query] of Object.entries(queries)) {
      const { sharded, plain, rows } = await timeBoth(both, query, { rounds: 5, ms: Number(flags.ms) });
      const ratio = plain / sharded;
      results[name] = { rows, ms: +sharded.toFixed(2), 'one server': +plain.toFixed(2), rate: +ratio.toFixed(2) };
      if (ratio < TARGET) miss(`${name}, ${size} rows: under ${TARGET}`);
    }
    console.log(`${size} child rows`);
    console.table(results);
  });
}
console.log(`Load average: ${loadavg()[0].toFixed(1)}`);
