import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { parse } from 'csv-parse/sync';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';

import { formatTableName, tableSql } from '../../dist/admin/index.js';

const CONCURRENT_INSERTS = 8;

// OIDs rise as tables are created, so this is the order of schema.sql.
const TABLES = `
  SELECT n.nspname AS schema, c.relname AS name,
    EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attidentity = 'a') AS "hasIdentity",
    EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND confrelid = c.oid) AS "refersToItself"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p') AND n.nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY c.oid`;

/** Sharded rows go through the pool. The plain server reads each file itself, so a fault in that path shows. */
export async function loadRows({ csvFiles, read }, { map, pool, shards, plain }) {
  const { rows: tables } = await plain.query(TABLES);
  const isFileOf = (table, file) =>
    [formatTableName(table), `${table.schema}.${table.name}`].includes(file.slice(0, -4));
  const stray = csvFiles.find((file) => !tables.some((table) => isFileOf(table, file)));
  if (stray) throw new Error(`${stray}: schema.sql creates no table of this name.`);

  for (const table of tables) {
    for (const file of csvFiles.filter((name) => isFileOf(table, name))) {
      const text = read(file);
      try {
        // As in COPY, an empty field is NULL unless it is quoted.
        const [header, ...rows] = parse(text, {
          cast: (value, { quoting }) => (value === '' && !quoting ? null : value),
        });
        if (!header) continue;
        const target = `${tableSql(table)} (${header.map((column) => pg.escapeIdentifier(column ?? '')).join(', ')})`;
        const { kind } = map.placementOf(table.schema, table.name);
        const holders = { home: shards.slice(0, 1), reference: shards, sharded: [] }[kind];
        for (const node of [plain, ...holders.map((shard) => shard.primary)]) await copy(node, target, text);
        if (kind === 'sharded') await insert(pool, table, target, rows);
        console.log(`Loaded ${rows.length} rows into ${formatTableName(table)} (${kind}).`);
      } catch (cause) {
        throw new Error(`${file}: ${cause.message}${cause.where ? ` (${cause.where})` : ''}`, { cause });
      }
    }
  }
}

async function copy(node, target, text) {
  const client = new pg.Client(node.options);
  await client.connect();
  try {
    await pipeline(Readable.from([text]), client.query(copyFrom(`COPY ${target} FROM STDIN (FORMAT csv, HEADER)`)));
  } finally {
    await client.end();
  }
}

async function insert(pool, { hasIdentity, refersToItself }, target, rows) {
  const into = `INSERT INTO ${target}${hasIdentity ? ' OVERRIDING SYSTEM VALUE' : ''}`;
  const pending = rows.values();
  const work = async () => {
    for (const row of pending) await pool.query(`${into} VALUES (${row.map((_, at) => `$${at + 1}`).join(', ')})`, row);
  };
  await Promise.all(Array.from({ length: refersToItself ? 1 : CONCURRENT_INSERTS }, work));
}
