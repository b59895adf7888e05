import { createHash } from 'node:crypto';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

import { startCluster, waitFor } from '@pgyard/sandbox';
import { Client } from 'pg';

import { run } from '../../packages/cli/src/run';
import { startCommand } from '../support/command';
import { child as childOf, sharded, tenantOn, writeCatalog } from '../support/yard';

const MAIN = join(__dirname, '..', '..', 'dist', 'cli', 'main.js');
const CREATE = 'create table o (id serial primary key, tenant int, note text);';

let cluster;
let a;
let b;
let directory;
let insert;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
  [a, b] = [cluster.node('a'), cluster.node('b')];
  const map = await writeCatalog(cluster, [sharded('o', 'tenant'), childOf('line', 'o')]);
  insert = `insert into o (tenant, note) values (${tenantOn(map, 'a')}, 'é'), (${tenantOn(map, 'b')}, 'é');`;
});
beforeEach(async () => {
  directory = mkdtempSync(join(tmpdir(), 'pgyard-migrate-'));
  for (const node of [a, b]) await node.query('drop schema public cascade; create schema public');
});
afterEach(() => rmSync(directory, { recursive: true }));
afterAll(() => cluster?.stop());

const write = (files: Record<string, string | Buffer>) =>
  Object.entries(files).forEach(([name, contents]) => {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), contents);
  });
const each = (sql) => Promise.all([a, b].map(async (node) => (await node.query(`select (${sql}) v`)).rows[0].v));
const counts = () => each('select count(*)::int from o');

async function migrate(args: string[] = [], { url = a.url, answer = '' } = {}) {
  const out: string[] = [];
  const err: string[] = [];
  const ask = answer ? async () => answer : undefined;
  const terminal = { env: {}, ask, out: (text) => out.push(text), err: (text) => err.push(text) };
  return {
    status: await run(['migrate', directory, '--json', '--url', url, ...args], terminal),
    ...JSON.parse(out.join('')),
    said: err.join(''),
  };
}

it('applies files in natural order and once, whatever their encoding, when several runs start together', async () => {
  write({
    '2_create.sql': `\ufeffBEGIN;\r\n${CREATE}\r\nCOMMIT;\r\nSET search_path = nowhere;`,
    '10_rows.sql': Buffer.from(`\ufeff${insert}`, 'utf16le'),
    '10_rows.down.sql': 'drop table o',
    '11_index.sql': 'create index concurrently i on o (note) -- the end',
    '12_empty.sql': '',
    'README.md': 'not SQL',
  });
  const names = ['2_create.sql', '10_rows.sql', '11_index.sql', '12_empty.sql'];
  expect(await migrate(['--dry-run'])).toMatchObject({ status: 0, applied: [], pending: names });
  expect(await migrate([], { answer: 'n' })).toMatchObject({ status: 1, error: { code: 'PGYARD_DECLINED' } });
  expect(await each(`select count(*)::int from pg_tables where schemaname = 'public'`)).toEqual([0, 0]);

  const runs = await Promise.all([migrate(), migrate(), migrate()]);
  expect(runs.map(({ status }) => status)).toEqual([0, 0, 0]);
  expect(runs.flatMap(({ applied }) => applied)).toEqual(names);
  expect(await each(`select string_agg(note, '') from o`)).toEqual(['é', 'é']);
  write({ '10_rows.sql': `${insert}\r\n` });
  expect(await migrate()).toMatchObject({ status: 0, applied: [], alreadyApplied: names });
});

it('undoes all of a file that fails, and names the line', async () => {
  write({ '1.sql': CREATE, '2.sql': `${insert}\n-- é\n\nselect 1 / 0;` });
  expect((await migrate()).error.message).toBe('2.sql:4: division by zero (22012).');
  expect(await counts()).toEqual([0, 0]);
  write({ '2.sql': insert, '3.sql': `select 'é';\nselec 1` });
  expect((await migrate()).error).toMatchObject({
    code: 'PGYARD_MIGRATION_INVALID',
    message: expect.stringMatching(/^3.sql:2:/),
  });
  write({ '3.sql': 'alter table o add exclude (note with =)' });
  expect((await migrate()).error.code).toBe('PGYARD_CONSTRAINT_UNENFORCEABLE');
  expect(await counts()).toEqual([1, 1]);
});

it('applies nothing while an applied file is changed or missing', async () => {
  write({ '1.sql': CREATE, '2.sql': 'select 1' });
  await migrate();
  rmSync(join(directory, '2.sql'));
  write({ '1.sql': `${CREATE} select 1`, '3.sql': insert });
  const { error } = await migrate();
  expect(error.problems.map(({ code }) => code)).toEqual(['PGYARD_MIGRATION_MISSING', 'PGYARD_MIGRATION_CHANGED']);
  expect(await counts()).toEqual([0, 0]);
});

it('resumes a file at the concurrent statement that failed', async () => {
  write({ '1.sql': `${CREATE} ${insert} ${insert} create unique index concurrently i on o (tenant); analyze o` });
  expect((await migrate()).error.message).toContain('23505');
  for (const node of [a, b]) await node.query('delete from o where id > (select min(id) from o)');
  expect(await migrate()).toMatchObject({ status: 0, applied: ['1.sql'] });
  expect(await counts()).toEqual([1, 1]);
  expect(await each(`select indisvalid from pg_index where indexrelid = 'i'::regclass`)).toEqual([true, true]);
});

it('takes over from a run that was killed while it built an index', async () => {
  write({ '1.sql': CREATE });
  await migrate();
  write({ '2.sql': `create index concurrently i on o (note); ${insert}` });
  const blocker = new Client(b.options);
  await blocker.connect();
  await blocker.query('begin; lock o in row exclusive mode');
  const child = spawn(process.execPath, [MAIN, 'migrate', directory], {
    env: { DATABASE_URL: a.url },
    stdio: 'ignore',
  });
  try {
    await waitFor(async () => (await each(`to_regclass('i') is not null`))[1], 'the index build on shard b');
    expect(await migrate(['--timeout', '0.5'])).toMatchObject({ status: 1, error: { code: 'PGYARD_BUSY' } });
  } finally {
    child.kill('SIGKILL');
    await once(child, 'exit');
    await blocker.end();
  }
  await waitFor(
    async () => (await each(`select indisvalid from pg_index where indexrelid = 'i'::regclass`))[1],
    'that build to end',
  );
  expect(await migrate()).toMatchObject({ status: 0, applied: ['2.sql'] });
  expect(await counts()).toEqual([1, 1]);
});

it('migrates a database without a catalog, but not one shard of a cluster by itself', async () => {
  write({ '1.sql': `${CREATE} ${insert}` });
  expect((await migrate([], { url: b.url })).status).toBe(1);
  await a.query('create database plain');
  const url = a.url.replace(/[^/]*$/, 'plain');
  expect(await migrate([], { url })).toMatchObject({ status: 0, applied: ['1.sql'] });
  expect(await migrate([], { url })).toMatchObject({ status: 0, applied: [] });
  expect(await each(`to_regclass('o')`)).toEqual([null, null]);
});

it('applies a file that sets its isolation level', async () => {
  const level = `insert into seen select current_setting('transaction_isolation');`;
  write({
    '1.sql': `BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; ${CREATE} create table seen (level text); ${level} COMMIT;`,
    '2.sql': `select 1; BEGIN; SET LOCAL lock_timeout = 5000; SET transaction_isolation = 'repeatable read'; ${insert} ${level} COMMIT;`,
  });
  expect(await migrate()).toMatchObject({ status: 0 });
  expect((await a.query('table seen')).rows).toEqual([{ level: 'serializable' }, { level: 'repeatable read' }]);
  expect(await counts()).toEqual([1, 1]);
});

it('runs a data migration that cannot cross shards only while its tables are empty', async () => {
  const clear = `create or replace function clear() returns void language sql as 'update o set note = null'; select clear();`;
  write({ '1.sql': `${CREATE} ${clear} ${insert}`, '2.sql': clear });
  expect((await migrate()).error).toMatchObject({
    code: 'PGYARD_KEY_REQUIRED',
    message: expect.stringMatching(/^2.sql:1: clear/),
  });
  expect(await each('select note from o')).toEqual(['é', 'é']);
});

it('warns of a table that lacks its key so far, as init and doctor do', async () => {
  write({ '1.sql': 'create table o (id int primary key); create table line (o int); insert into o values (1)' });
  expect(await migrate()).toMatchObject({ status: 0, said: expect.stringContaining('"o" is not placed yet') });
  const config = join(directory, 'pgyard.json');
  const shards = { b: { primary: b.url }, a: { primary: a.url } };
  write({
    'pgyard.json': JSON.stringify({ home: 'a', shards, tables: { line: { parent: 'o' }, o: { key: 'tenant' } } }),
  });
  const init = startCommand(['init', '--dry-run', '--config', config]);
  expect([await init.status, init.err.join('')]).toEqual([0, expect.stringContaining('no shard key "tenant" yet')]);
  const doctor = startCommand(['doctor', '--config', config]);
  await doctor.status;
  expect(doctor.out.join('')).toContain('"o" is not placed yet');
});

describe('layouts', () => {
  const NAMES = ['20250625_b', '20250601120000_a'];
  const journal = (...tags: string[]) => JSON.stringify({ entries: tags.map((tag, at) => ({ tag, when: 1000 + at })) });
  afterEach(() => a.query('drop schema if exists drizzle cascade'));

  it('warns where a flat directory runs in another order than that of plain text', async () => {
    write(Object.fromEntries(NAMES.map((name) => [`${name}.sql`, ''])));
    expect(await migrate(['--dry-run'])).toMatchObject({
      pending: ['20250625_b.sql', '20250601120000_a.sql'],
      said: expect.stringContaining('20250625_b.sql runs before 20250601120000_a.sql'),
    });
  });

  it("takes Prisma's order, and shares its record", async () => {
    const [later, first] = NAMES.map((name) => `${name}/migration.sql`);
    write({ 'migration_lock.toml': '', [first]: CREATE, [later]: insert });
    expect(await migrate(['--dry-run'])).toMatchObject({ pending: [first, later], said: '' });
    await a.query(`create table _prisma_migrations (id varchar(36), checksum text, migration_name text,
      finished_at timestamptz, rolled_back_at timestamptz, applied_steps_count int);
      insert into _prisma_migrations values ('1', '', '${NAMES[1]}')`);
    expect((await migrate()).error.message).toContain('did not finish');
    await a.query('update _prisma_migrations set finished_at = now()');
    for (const node of [a, b]) await node.query(CREATE);
    expect(await migrate()).toMatchObject({ status: 0, applied: [later], alreadyApplied: [first] });
    expect((await a.query(`select migration_name, checksum from _prisma_migrations where id <> '1'`)).rows).toEqual([
      { migration_name: NAMES[0], checksum: createHash('sha256').update(insert).digest('hex') },
    ]);
  });

  it("takes the order of Drizzle's journal, and shares its record", async () => {
    write({
      'meta/_journal.json': `\ufeff${journal('0001_z', '0001_a')}`,
      '0001_z.sql': `${CREATE.slice(0, -1)}--> statement-breakpoint\r\ncreate index on o (note)`,
      '0001_a.sql': insert,
      '0002_abandoned.sql': 'drop table o',
    });
    expect(await migrate()).toMatchObject({
      applied: ['0001_z.sql', '0001_a.sql'],
      said: expect.stringContaining('0002_abandoned.sql'),
    });
    await a.query(`create schema drizzle; create table drizzle.__drizzle_migrations (hash text, created_at bigint);
      insert into drizzle.__drizzle_migrations values ('', 1002)`);
    write({ 'meta/_journal.json': journal('0001_z', '0001_a', 'c', 'd'), 'c.sql': insert, 'd.sql': 'select 1' });
    expect(await migrate()).toMatchObject({ status: 0, applied: ['d.sql'] });
    expect(await counts()).toEqual([1, 1]);
    expect((await a.query('select max(created_at)::int from drizzle.__drizzle_migrations')).rows).toEqual([
      { max: 1003 },
    ]);
  });

  it("knows Drizzle's folders by the times that it recorded before it had folders", async () => {
    write({ '20250601120000_a/migration.sql': 'select 1 / 0', '20250602120000_b/migration.sql': CREATE });
    await a.query(`create schema drizzle; create table drizzle.__drizzle_migrations (hash text, created_at bigint);
      insert into drizzle.__drizzle_migrations values ('', ${Date.UTC(2025, 5, 1, 12, 0, 0, 789)})`);
    expect(await migrate()).toMatchObject({ status: 0, applied: ['20250602120000_b/migration.sql'] });
  });
});

describe("pg_dump's output", () => {
  const NOTES = ["'; drop table o; --", '\\\\.', '$$ /* 😀', 'COPY o FROM stdin;', '\\N', '\\\\unrestrict'];
  const rows = (cells: (id: number) => unknown[]) => NOTES.map((_, at) => cells(at + 1).join('\t')).join('\n');
  const DUMP = `-- 😀
\\restrict abc

SET client_encoding = 'UTF8';
SELECT pg_catalog.set_config('search_path', '', false);
SET row_security = off;
CREATE FUNCTION public.help() RETURNS text LANGUAGE sql AS $$ select '
COPY o FROM stdin;
\\connect other
' $$;
CREATE TABLE public.line (o integer, note text);
CREATE TABLE public.o (id integer NOT NULL, tenant integer, note text);
CREATE SEQUENCE public.o_id_seq AS integer START WITH 1 INCREMENT BY 1 NO MINVALUE NO MAXVALUE CACHE 1;
ALTER SEQUENCE public.o_id_seq OWNED BY public.o.id;
ALTER TABLE ONLY public.o ALTER COLUMN id SET DEFAULT nextval('public.o_id_seq'::regclass);
COPY public.line (o, note) FROM stdin;
${rows((id) => [id, NOTES[id - 1]])}
\\.

COPY public.o (id, tenant, note) FROM stdin;
${rows((id) => [id, id, NOTES[id - 1]])}
\\.
COPY public.o (id, tenant, note) FROM stdin;
\\.

SELECT pg_catalog.setval('public.o_id_seq', 40, true);
ALTER TABLE ONLY public.o ADD CONSTRAINT o_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.line ADD CONSTRAINT line_o_fkey FOREIGN KEY (o) REFERENCES public.o(id);

\\unrestrict abc

`;

  it.each([
    ['as it is', DUMP],
    ['in UTF-16 with CRLF', Buffer.from(`\ufeff${DUMP.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ])('loads %s, with rows on their owners and sequences going on', async (_, dump) => {
    write({ '1.sql': dump, '2.sql': insert });
    expect(await migrate()).toMatchObject({ status: 0, said: '' });
    const joined = await Promise.all(
      [a, b].map(async (node) => (await node.query('select id, line.note from o join line on line.o = o.id')).rows),
    );
    expect(joined.map(({ length }) => length > 0)).toEqual([true, true]);
    expect(
      joined
        .flat()
        .sort((x, y) => x.id - y.id)
        .map(({ note }) => note),
    ).toEqual(NOTES.map((note) => (note === '\\N' ? null : note.replace('\\\\', '\\'))));
    expect((await each('select max(id) from o')).sort()).toEqual([41, 42]);
  });

  it.each([
    ['select 1;\n\\connect other\n', '1.sql:2: \\connect is a command of psql, not SQL.'],
    ['\ncopy o from stdin;\n1\t1\tcut sh', '1.sql:2: the data of this COPY does not end with the line "\\.".'],
    ['copy o from stdin;\n1\n\\.\nselec 1;', '1.sql:4: syntax error at or near "selec".'],
  ])('is refused before anything runs: %j', async (text, message) => {
    write({ '1.sql': text });
    expect((await migrate()).error).toMatchObject({ code: 'PGYARD_MIGRATION_INVALID', message });
  });
});
