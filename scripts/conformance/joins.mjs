// Spreads an application's plain dump over two shards. Then compares each of its views, and a join along each of its
// foreign keys, with one server: on a new pool, inside a transaction.
import { execFileSync } from 'node:child_process';
import { resolve } from 'node:path';
import pg from 'pg';

import { Pool } from '../../dist/router/index.js';
import { startCluster } from '../../dist/sandbox/index.js';
import { ShardMap } from '../../dist/shard-map/index.js';
import {
  createCatalog,
  installSupport,
  installTriggersAndSequences,
  keyTypeOf,
  writeIdentity,
} from '../../dist/shard-map/internal.js';
import { judge } from './judge.cjs';

const quote = pg.escapeIdentifier;
const OWN = `relnamespace = 'public'::regnamespace`;
const namesOf = (table, numbers) => `ARRAY(SELECT attname::text FROM unnest(${numbers}) WITH ORDINALITY u(number, at)
  JOIN pg_attribute ON attrelid = ${table} AND attnum = number ORDER BY at)`;

const TABLES = `SELECT relname AS name, (SELECT ${namesOf('c.oid', 'conkey')} FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p') AS id,
    (SELECT json_object_agg(attname, atttypid::int8) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS types
  FROM pg_class c WHERE ${OWN} AND relkind IN ('r', 'p') AND NOT relispartition`;
const VIEWS = `SELECT relname AS name FROM pg_class WHERE ${OWN} AND relkind IN ('v', 'm')`;
const FOREIGN_KEYS = `SELECT conname AS name, c.relname AS child, p.relname AS parent,
    ${namesOf('conrelid', 'conkey')} AS "from", ${namesOf('confrelid', 'confkey')} AS "to"
  FROM pg_constraint JOIN pg_class c ON c.oid = conrelid JOIN pg_class p ON p.oid = confrelid
  WHERE contype = 'f' AND conparentid = 0`;

/** Gives each table its `key`, if it has the tenant's column and a value there in every row. */
async function readTables(plain, tenantTable, tenantColumn) {
  const { rows: tables } = await plain.query(TABLES);
  for (const table of tables) {
    const key = table.name === tenantTable ? table.id[0] : tenantColumn;
    if (!(key in table.types)) continue;
    const { rowCount } = await plain.query(`SELECT FROM ${quote(table.name)} WHERE ${quote(key)} IS NULL LIMIT 1`);
    if (rowCount === 0) table.key = key;
  }
  return tables;
}

/** For a schema that declares none: the columns that have the name of another table's primary key. */
function impliedKeys(tables) {
  return tables.flatMap(({ name: parent, id }) =>
    tables
      .filter(({ name, types }) => name !== parent && id?.length === 1 && id[0] !== 'id' && id[0] in types)
      .map(({ name: child }) => ({ child, parent, from: id, to: id })),
  );
}

/** Both shards have the whole dump. Leaves each its own rows, without the foreign keys that those may now break. */
async function spread(cluster, tables, foreignKeys, others) {
  const shards = ['a', 'b'].map((name) => ({
    name,
    primary: cluster.node(name).url.replace(/\/\/.*@/, '//'),
    replicas: [],
  }));
  const placementOf = (key) => (key ? { kind: 'sharded', key, distribution: 'hash' } : { kind: 'reference' });
  const listed = tables.filter(({ key }) => key || others === 'reference');
  const map = ShardMap.create({
    shards,
    tables: listed.map(({ name, key }) => ({ schema: 'public', name, placement: placementOf(key) })),
  });
  for (const { name: shard } of shards) {
    const steps = foreignKeys.map(({ child, name }) => `ALTER TABLE ${quote(child)} DROP CONSTRAINT ${quote(name)}`);
    for (const { name, key, types } of tables) {
      const stays = key
        ? map.ownershipSql(placementOf(key), keyTypeOf(types[key]), shard, quote(key))
        : String(shard === map.home || others === 'reference');
      steps.push(`DELETE FROM ${quote(name)} WHERE NOT ${stays}`);
    }
    const node = cluster.node(shard);
    await node.query(steps.join(';'));
    await writeIdentity(node, { clusterId: map.clusterId, shard });
    await installSupport(node, map, shard);
    await installTriggersAndSequences(node, map, shard);
  }
  await createCatalog(cluster.node(map.home), map);
}

function joinsAlong({ child, parent, from, to }, tables, tenants) {
  const on = from.map((column, at) => `c.${quote(column)} = p.${quote(to[at])}`).join(' AND ');
  const join = (kind) => `SELECT * FROM ${quote(child)} c ${kind} ${quote(parent)} p ON ${on}`;
  const keyed = Object.entries({ c: child, p: parent }).flatMap(([alias, table]) => {
    const key = tables.find(({ name }) => name === table)?.key;
    return key
      ? tenants.map((tenant) => `${join('JOIN')} WHERE ${alias}.${quote(key)} = ${pg.escapeLiteral(tenant)}`)
      : [];
  });
  return [...keyed, join('JOIN'), join('RIGHT JOIN')];
}

async function compare(file, tenantTable, tenantColumn, others) {
  const cluster = await startCluster({ shards: { a: {}, b: {}, plain: {} }, settings: { statement_timeout: '60s' } });
  try {
    for (const { options } of cluster.nodes) {
      const { host, port, user, password, database } = options;
      const env = {
        ...process.env,
        PGHOST: host,
        PGPORT: port,
        PGUSER: user,
        PGPASSWORD: password,
        PGDATABASE: database,
      };
      execFileSync('psql', ['-qX', '-v', 'ON_ERROR_STOP=1', '-f', file], {
        env,
        stdio: ['ignore', 'ignore', 'inherit'],
      });
    }
    const plain = new pg.Pool(cluster.node('plain').options).on('error', () => undefined);
    const tables = await readTables(plain, tenantTable, tenantColumn);
    const [{ rows: foreignKeys }, { rows: views }] = [await plain.query(FOREIGN_KEYS), await plain.query(VIEWS)];
    await spread(cluster, tables, foreignKeys, others);
    const key = quote(tables.find(({ name }) => name === tenantTable).key);
    const tenantOn = async (shard) =>
      (await cluster.node(shard).query(`SELECT ${key}::text AS key FROM ${quote(tenantTable)} LIMIT 1`)).rows[0].key;
    const tenants = [await tenantOn('a'), await tenantOn('b')];
    const links = foreignKeys.length > 0 ? foreignKeys : impliedKeys(tables);

    const counts = { equal: 0, refused: 0, different: 0 };
    const groups = [
      ...views.map(({ name }) => [`TABLE ${quote(name)}`]),
      ...links.map((link) => joinsAlong(link, tables, tenants)),
    ];
    for (const texts of groups) {
      const pool = new Pool({ ...cluster.node('a').options, sharding: true });
      const client = await pool.connect();
      for (const text of texts) {
        await client.query('BEGIN');
        const { verdict, detail } = await judge({ text }, client, plain);
        await client.query('ROLLBACK');
        counts[verdict]++;
        if (detail) console.log(`${verdict}: ${text}\n  ${detail.slice(0, 600)}`);
      }
      client.release();
      await pool.end();
    }
    await plain.end();
    const sharded = tables.filter((table) => table.key).length;
    console.log(`${sharded} of ${tables.length} tables sharded, ${views.length} views, ${links.length} joins:`, counts);
    return counts.refused + counts.different === 0;
  } finally {
    await cluster.stop();
  }
}

const [file, tenantTable, tenantColumn, others = 'home'] = process.argv.slice(2);
if (!tenantColumn || !['home', 'reference'].includes(others)) {
  console.error('Usage: npm run conformance:joins -- DUMP.sql TENANT_TABLE TENANT_COLUMN [home|reference]');
  process.exit(2);
}
// npm runs scripts in the package's root, wherever it was called.
if (!(await compare(resolve(process.env.INIT_CWD ?? '.', file), tenantTable, tenantColumn, others)))
  process.exitCode = 1;
