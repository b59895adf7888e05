import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { parse } from 'csv-parse/sync';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';

import { formatTableName, tableSql } from '../../dist/admin/index.js';

const ROWS_IN_AN_INSERT = 200;
const MAX_PARAMETERS = 65_535;

// OIDs rise as tables are created, so this is the order of schema.sql.
const TABLES = `
  SELECT n.nspname AS schema, c.relname AS name,
    EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attidentity = 'a') AS "hasIdentity",
    EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND confrelid = c.oid) AS "refersToItself"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p') AND n.nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY c.oid`;

/** The CSV files, in an order in which they can be loaded. */
export async function readFiles({ csvFiles, read }, plain) {
  const { rows: tables } = await plain.query(TABLES);
  const isFileOf = (table, name) =>
    [formatTableName(table), `${table.schema}.${table.name}`].includes(name.slice(0, -4));
  const stray = csvFiles.find((name) => !tables.some((table) => isFileOf(table, name)));
  if (stray) throw new Error(`${stray}: schema.sql creates no table of this name.`);

  const files = [];
  for (const table of tables) {
    for (const name of csvFiles.filter((name) => isFileOf(table, name))) {
      const text = read(name);
      // As in COPY, an empty field is NULL unless it is quoted.
      const cast = (value, { quoting }) => (value === '' && !quoting ? null : value);
      const [header, ...rows] = await naming(name, () => parse(text, { cast }));
      const columns = header?.map((column) => pg.escapeIdentifier(column ?? ''));
      if (columns) files.push({ name, table, text, columns, rows });
    }
  }
  return files;
}

/** Each loads one file through a pool. */
export const LOADERS = {
  INSERT: (pool, file) => naming(file.name, () => insert(pool, file)),
  COPY: (pool, file) => naming(file.name, () => copy(pool, file)),
};

async function naming(name, work) {
  try {
    return await work();
  } catch (cause) {
    const error = new Error(`${name}: ${cause.message}${cause.where ? ` (${cause.where})` : ''}`, { cause });
    throw Object.assign(error, { hint: cause.hint });
  }
}

async function copy(pool, { table, columns, text }) {
  const client = await pool.connect();
  try {
    const sql = `COPY ${tableSql(table)} (${columns.join(', ')}) FROM STDIN (FORMAT csv, HEADER)`;
    await pipeline(Readable.from([text]), client.query(copyFrom(sql)));
  } finally {
    client.release();
  }
}

async function insert(pool, { table, columns, rows }) {
  const into = `INSERT INTO ${tableSql(table)} (${columns.join(', ')})${table.hasIdentity ? ' OVERRIDING SYSTEM VALUE' : ''}`;
  // A row may refer to a later one only within its own statement.
  const size = Math.min(
    table.refersToItself ? Infinity : ROWS_IN_AN_INSERT,
    Math.floor(MAX_PARAMETERS / columns.length),
  );
  for (let start = 0; start < rows.length; start += size) {
    const batch = rows.slice(start, start + size);
    const lists = batch.map((row, at) => `(${row.map((_, column) => `$${at * row.length + column + 1}`).join(', ')})`);
    await pool.query(`${into} VALUES ${lists.join(', ')}`, batch.flat());
  }
}
