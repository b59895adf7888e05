import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { startCluster } from '@pgyard/sandbox';

import { startCommand } from '../support/command';

const SHOP = `
  CREATE TABLE country (code text PRIMARY KEY);
  CREATE TABLE org (id int PRIMARY KEY, country text REFERENCES country, partner int REFERENCES org);
  CREATE TABLE doc (id serial PRIMARY KEY, org_id int NOT NULL REFERENCES org, slug text UNIQUE, copy_of int REFERENCES doc);
  CREATE TABLE page (id int PRIMARY KEY, doc_id int NOT NULL REFERENCES doc ON DELETE CASCADE, next int REFERENCES page);
  INSERT INTO org SELECT generate_series(1, 3);
  INSERT INTO doc (org_id, copy_of) VALUES (1, NULL), (2, 1), (2, 2), (3, NULL);
  INSERT INTO page VALUES (1, 2, NULL), (2, 3, 1), (3, 1, NULL)`;

let cluster;
let server;
let directory;
let file;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {} }, settings: { shared_preload_libraries: 'pg_stat_statements' } });
  server = cluster.node('a');
  directory = mkdtempSync(join(tmpdir(), 'pgyard-plan-'));
  file = join(directory, 'pgyard.json');
});
beforeEach(async () => {
  rmSync(file, { force: true });
  await server.query(`DROP SCHEMA IF EXISTS pgyard, public, "Odd.One" CASCADE; CREATE SCHEMA public; ${SHOP}`);
});
afterAll(async () => {
  rmSync(directory, { recursive: true, force: true });
  await cluster?.stop();
});

async function pgyard(args: string[], url = server.url) {
  const command = startCommand(args, { env: { DATABASE_URL: url } });
  return { status: await command.status, out: command.out.join(''), err: command.err.join('') };
}
const planArgs = (...more: string[]) => ['plan', '--tenant', 'org', '--out', file, ...more];
async function plan(more: string[] = [], url?: string) {
  const report = JSON.parse((await pgyard(planArgs('--json', '--force', ...more), url)).out);
  const configs =
    report.tables && Object.fromEntries(report.tables.map((one) => [one.table, one.config ?? one.reason]));
  return { ...report, configs };
}
const expectInitAccepts = async () =>
  expect(await pgyard(['init', '--config', file])).toMatchObject({
    status: 0,
    err: expect.not.stringContaining('PGYARD_'),
  });

test('writes a config that init accepts, says what it costs, and changes nothing', async () => {
  const nextTransaction = async () => (await server.query('SELECT pg_snapshot_xmax(pg_current_snapshot()) AS id')).rows;
  await server.configure({ autovacuum: 'off' });
  const before = await nextTransaction();
  const { status, out, err } = await pgyard(planArgs());
  expect(await nextTransaction()).toEqual(before);
  expect(status).toBe(0);
  expect(err).toContain('checking that related rows share a tenant: 0 of 2');
  expect(out).toMatch(/doc \(copy_of\) -> doc +the tenants differ in 1 of 2 rows/);
  expect(out).toMatch(/page \(next\) -> page +the tenants agree in 1 row/);
  expect(out).toMatch(/org \(partner\) -> org +it may name another tenant/);
  expect(out).toMatch(/doc \(id\) +free if its sequence.*\n +doc \(slug\) +each new value first stores a claim/);
  expect(out).toMatch(/The largest tenants:\n +2 +5 rows/);
  const text = readFileSync(file, 'utf8');
  expect(text).toContain('"doc": { "key": "org_id", "crossing": ["doc_copy_of_fkey"] },');
  expect(text).toContain('by the foreign key "page_doc_id_fkey".');
  expect(text).toContain('"routersOnly": ["ddl"],');
  expect(out).toContain('pgyard run -- COMMAND');
  expect(text + out + err).not.toContain(server.options.password);
  await expectInitAccepts();
});

test('keeps the passwords of --url and --replica out of the file', async () => {
  await plan(['--url', server.url, '--replica', 'postgres://app:secret@127.0.0.1:1/shop']);
  expect(readFileSync(file, 'utf8')).toContain('"replicas": ["postgres://app@127.0.0.1:1/shop"]');
  expect(readFileSync(file, 'utf8')).toContain(`"primary": "${server.url.replace(`:${server.options.password}`, '')}"`);
});

test('places tables of every kind', async () => {
  await server.query(`
    CREATE SCHEMA "Odd.One";
    CREATE TABLE "Odd.One"."A ""b""\n// c" ("Org\nId" bigint REFERENCES org ON DELETE SET NULL);
    CREATE TABLE event (at int, owner int NOT NULL, doc_id int) PARTITION BY RANGE (at);
    CREATE TABLE event_1 PARTITION OF event (FOREIGN KEY (owner) REFERENCES org, FOREIGN KEY (doc_id) REFERENCES doc) FOR VALUES FROM (0) TO (9);
    CREATE TABLE event_2 PARTITION OF event (FOREIGN KEY (doc_id) REFERENCES doc) DEFAULT;
    INSERT INTO event VALUES (1, 1, 2);
    CREATE TABLE note (org_id int NOT NULL);
    CREATE TABLE old_note () INHERITS (note);
    INSERT INTO old_note VALUES (3);
    CREATE TABLE import (org_id int);
    INSERT INTO import VALUES (77);
    CREATE TABLE draft (doc_id int);
    ALTER TABLE draft ADD FOREIGN KEY (doc_id) REFERENCES doc NOT VALID;
    CREATE TABLE derived (n int, doc_id int GENERATED ALWAYS AS (n + 1) STORED REFERENCES doc);
    CREATE UNLOGGED TABLE cache (org_id int);
    CREATE TABLE scan (org_id int REFERENCES org, image oid);
    CREATE TABLE part (org_id int);
    CREATE EXTENSION citext;
    ALTER EXTENSION citext ADD TABLE part;
    CREATE TABLE schema_migrations (version text)`);
  expect((await plan()).configs).toEqual({
    org: { key: 'id' },
    doc: { key: 'org_id', crossing: ['doc_copy_of_fkey'] },
    page: { parent: 'doc' },
    '"Odd.One"."A ""b""\n// c"': { key: 'Org\nId', nulls: 'home' },
    event: { key: 'owner', crossing: ['event_1_doc_id_fkey', 'event_2_doc_id_fkey'] },
    note: { key: 'org_id' },
    country: { reference: true },
    import: expect.stringContaining('0 of 1 sampled values'),
    draft: expect.stringContaining('NOT VALID'),
    derived: expect.stringContaining('generated'),
    cache: expect.stringContaining('unlogged'),
    scan: expect.stringContaining('large objects'),
    part: expect.stringContaining('extension'),
    schema_migrations: 'it records migrations',
  });
  await expectInitAccepts();
});

test('compares citext keys as the server does, and takes another column where the primary key cannot be one', async () => {
  await server.query(`
    CREATE EXTENSION citext;
    CREATE TABLE shop (id numeric PRIMARY KEY, handle citext NOT NULL UNIQUE);
    CREATE TABLE item (id int PRIMARY KEY, shop_handle citext NOT NULL);
    CREATE TABLE sale (shop_id numeric NOT NULL REFERENCES shop ON DELETE CASCADE, item_id int REFERENCES item);
    INSERT INTO shop VALUES (1, 'Ada'); INSERT INTO item VALUES (1, 'ADA'); INSERT INTO sale VALUES (1, 1)`);
  const { configs } = await plan(['--tenant', 'shop']);
  expect([configs.shop, configs.item, configs.sale]).toEqual([
    { key: 'handle' },
    { key: 'shop_handle' },
    { parent: 'shop' },
  ]);
});

test('reads only a sample of a large table, and says so', async () => {
  await server.query(`
    CREATE TABLE hit (org_id int NOT NULL, doc_id int REFERENCES doc, pad text) WITH (fillfactor = 10);
    INSERT INTO hit SELECT 1, 2, repeat('x', 500) FROM generate_series(1, 4000)`);
  const { foreignKeys, largestTenants } = await plan();
  const { kind, reason, checked } = foreignKeys.find(({ table }) => table === 'hit');
  expect([kind, reason]).toEqual(['crossing', expect.stringContaining('sampled rows')]);
  expect(checked.rows).toBeLessThan(2000);
  expect(largestTenants).toMatchObject({ isEstimate: true, tenants: { 0: { key: '1' } } });
  expect(largestTenants.tenants[0].rows / 4000).toBeCloseTo(1, 0);
});

test('copies what a trigger reads, and warns of what could not hold', async () => {
  await server.query(`
    CREATE TABLE quota (most int); CREATE TABLE audit (what text);
    CREATE FUNCTION limited() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM FROM quota; RETURN NEW; END';
    CREATE FUNCTION audited() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit VALUES (TG_OP) ON CONFLICT DO NOTHING; RETURN NEW; END';
    CREATE TRIGGER t BEFORE INSERT ON doc FOR EACH ROW EXECUTE FUNCTION limited();
    CREATE TRIGGER t BEFORE UPDATE ON page FOR EACH ROW EXECUTE FUNCTION audited();
    CREATE TABLE booking (org_id int, during int4range, EXCLUDE USING gist (during WITH &&));
    CREATE TABLE visit (org_id int REFERENCES org ON DELETE SET NULL);
    CREATE FUNCTION counted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE quota SET most = most - 1; RETURN NEW; END';
    CREATE TRIGGER t BEFORE INSERT ON visit FOR EACH ROW EXECUTE FUNCTION counted();
    CREATE VIEW docs AS SELECT FROM doc; CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM docs;
    ALTER TABLE doc ENABLE ROW LEVEL SECURITY`);
  const { configs, warnings } = await plan();
  expect(configs.quota).toEqual({ reference: true });
  expect(warnings).toEqual([
    expect.stringMatching(/"doc_copy_of_fkey".*row security of "doc"/),
    expect.stringMatching(/exclusion constraint "booking_during_excl"/),
    expect.stringMatching(/^writes to "page" would be refused: audited\(\).*"audit"/),
    expect.stringMatching(/^writes to "visit" would be refused .* reference table "quota"/),
    expect.stringMatching(/^deleting a row of "org" would be refused where rows of "visit"/),
    expect.stringMatching(/^the materialized view "total"/),
  ]);
});

test('names the keys that a role which is no superuser would have to drop', async () => {
  await server.query(`
    CREATE ROLE owner LOGIN PASSWORD 'secret';
    GRANT USAGE ON SCHEMA public TO owner; GRANT SELECT ON ALL TABLES IN SCHEMA public TO owner;
    CREATE TABLE private (org_id int)`);
  const { configs, warnings, routersOnly } = await plan([], server.url.replace(/\/\/.*@/, '//owner:secret@'));
  expect(routersOnly).toEqual({ kinds: [], reason: expect.stringContaining('"owner" is no superuser') });
  expect(readFileSync(file, 'utf8')).not.toMatch(/^ *"routersOnly"/m);
  expect(configs.private).toBe('this role may not read it');
  expect(warnings).toEqual([
    expect.stringMatching(/"doc_copy_of_fkey".*needs a superuser.*drift check/),
    expect.stringMatching(/"org_partner_fkey".*needs a superuser.*drift check/),
  ]);
});

describe('statements', () => {
  test('of a file are planned for many shards', async () => {
    const statements = join(directory, 'statements.sql');
    const sql = `
      BEGIN; SELECT 1; SELECT * FROM pg_class;
      SELECT 'é;' FROM doc WHERE org_id = $1 LIMIT $2; -- one; shard
      INSERT INTO doc (org_id) VALUES ($1);
      SELECT * FROM page JOIN doc ON doc.id = doc_id WHERE org_id = 7; INSERT INTO page (id, doc_id) VALUES ($1, $2);
      SELECT * FROM doc WHERE slug = 'secret';
      SELECT count(*) FROM doc; SELECT count(*) FROM doc; UPDATE country SET code = 'secret';
      SELECT count(DISTINCT xmin::text), max(ctid) FROM doc;
      SELECT * FROM missing`;
    writeFileSync(statements, `\ufeff${sql.replaceAll('\n', '\r\n')}`, 'utf16le');
    const { workload } = await plan(['--statements', statements]);
    expect(workload).toMatchObject({ calls: 9, oneShard: 4, byId: 1, several: 3, refused: 1, unreadable: 1 });
    expect(workload.statements[0]).toMatchObject({ outcome: 'several', calls: 2, sql: 'SELECT count(*) FROM doc' });
    expect(JSON.stringify(workload)).not.toContain('secret');

    writeFileSync(statements, 'SELECT 1;\nSELECT FROM WHERE');
    const { error } = await plan(['--statements', statements]);
    expect(error).toMatchObject({ code: 'PGYARD_STATEMENTS_INVALID', message: expect.stringContaining('.sql:2: ') });
  });

  test("of pg_stat_statements count by their calls, without an earlier plan's own", async () => {
    await server.query('CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset()');
    for (const id of [1, 2, 3]) await server.query(`SELECT * FROM doc WHERE org_id = ${id}`);
    await server.query('SELECT count(*) FROM doc');
    await plan();
    expect((await plan()).workload).toMatchObject({ source: 'pg_stat_statements', calls: 4, oneShard: 3, several: 1 });
  });
});

test('replaces a file only with --force', async () => {
  writeFileSync(file, 'mine');
  expect(await pgyard(planArgs())).toMatchObject({ status: 1, err: expect.stringContaining('PGYARD_FILE_EXISTS') });
  expect(readFileSync(file, 'utf8')).toBe('mine');
});

test.each([
  [['--tenant', 'Org'], 'PGYARD_TENANT_UNKNOWN', 'give one of: org.'],
  [['--key', 'nothing'], 'PGYARD_TENANT_UNSUITABLE', 'give --key one of: id, country, partner.'],
  [['--out', '/nowhere/pgyard.json'], 'PGYARD_FILE_UNWRITABLE', 'give --out another path.'],
  [['--statements', '/nowhere.sql'], 'PGYARD_STATEMENTS_INVALID', 'give --statements the path of a file of SQL.'],
])('refuses %j, and writes no file', async (args, code, hint) => {
  expect((await plan(args)).error).toMatchObject({ code, hint });
  expect(existsSync(file)).toBe(false);
});
