import { virtualShardOf } from '@pgyard/shard-map/internal';
import pg from 'pg';

import { Site } from './site';

// Tenants in virtual shards of their own, which all begin on a.
export const [STAYS, MOVES, ALSO, ON_B] = [0, 1, 2, 3].map((virtualShard) => {
  for (let tenant = 1; ; tenant++) if (virtualShardOf('integer', tenant, 16) === virtualShard) return tenant;
});

/** Three levels below `doc`, a NULL key, a table with no key at all, and crossing keys in four directions. */
export const LIBRARY = {
  schema: `
    CREATE TABLE person (id int PRIMARY KEY);
    CREATE TABLE color (id int PRIMARY KEY, chooser int REFERENCES person ON DELETE SET NULL);
    CREATE TABLE org (id int PRIMARY KEY);
    CREATE TABLE doc (id int PRIMARY KEY, org int REFERENCES org ON DELETE CASCADE, n int DEFAULT 0,
      source int REFERENCES doc ON DELETE SET NULL);
    CREATE TABLE page (id int PRIMARY KEY, doc_id int REFERENCES doc ON DELETE CASCADE ON UPDATE CASCADE, n int DEFAULT 0,
      color int REFERENCES color ON DELETE SET NULL, author int REFERENCES person ON DELETE SET NULL);
    CREATE TABLE line (id int PRIMARY KEY, page_id int NOT NULL REFERENCES page ON DELETE CASCADE ON UPDATE CASCADE,
      n int DEFAULT 0) PARTITION BY HASH (id);
    CREATE TABLE even_lines PARTITION OF line FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE odd_lines PARTITION OF line FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE mark (line_id int NOT NULL REFERENCES line ON DELETE CASCADE, n int DEFAULT 0, weight numeric DEFAULT 1);
    CREATE TABLE tag (doc_id int REFERENCES doc ON DELETE CASCADE, name text, PRIMARY KEY (doc_id, name));
    CREATE TABLE pin (id int PRIMARY KEY, page_id int REFERENCES page ON DELETE CASCADE)`,
  tables: {
    color: { reference: true },
    org: { key: 'id' },
    doc: { key: 'org', nulls: 'home', crossing: ['source'] },
    page: { parent: 'doc' },
    line: { parent: 'page' },
    mark: { parent: 'line' },
    tag: { parent: 'doc' },
  },
  rows: `
    INSERT INTO person SELECT generate_series(1, 20);
    INSERT INTO color SELECT i, i FROM generate_series(1, 20) i;
    INSERT INTO org SELECT generate_series(1, 40);
    INSERT INTO doc SELECT i, nullif(i % 41, 0), 0, nullif(i - 1, 0) FROM generate_series(1, 100) i;
    INSERT INTO page SELECT i, nullif(i % 101, 0), 0, i % 20 + 1, i % 19 + 1 FROM generate_series(1, 300) i;
    INSERT INTO line SELECT i, i % 300 + 1 FROM generate_series(1, 600) i;
    INSERT INTO mark SELECT i % 600 + 1 FROM generate_series(1, 900) i;
    INSERT INTO tag SELECT i % 100 + 1, 't' || i FROM generate_series(1, 200) i;
    INSERT INTO pin SELECT i, i * 3 FROM generate_series(1, 100) i`,
};
export const LIBRARY_TABLES = ['person', 'color', 'org', 'doc', 'page', 'line', 'mark', 'tag', 'pin'];

/** One plain database that begins with the same rows as the site. */
export async function plainTwin(site: Site, { schema, rows }) {
  const name = `${site.database}_twin`;
  await site.on('a', `CREATE DATABASE ${name}`);
  const twin = new pg.Client(site.url('a').replace(site.database, name));
  await twin.connect();
  await twin.query(`${schema}; ${rows}`);
  return twin;
}

export async function contentsOf(db, tables: string[]) {
  const contents = {};
  for (const table of tables)
    contents[table] = (await db.query(`SELECT * FROM ${table}`)).rows.map((row) => JSON.stringify(row)).sort();
  return contents;
}

export const failureOf = (work) =>
  work.then(
    () => ({ code: 'no error' }),
    ({ code, message, hint }) => ({ code, message, hint }),
  );
