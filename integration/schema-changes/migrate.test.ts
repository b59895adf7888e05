import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { startCluster, waitFor } from '@pgyard/sandbox';
import { Client } from 'pg';

import { run } from '../../packages/cli/src/run';
import { sharded, tenantOn, writeCatalog } from '../support/yard';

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
  const map = await writeCatalog(cluster, [sharded('o', 'tenant')]);
  insert = `insert into o (tenant, note) values (${tenantOn(map, 'a')}, 'é'), (${tenantOn(map, 'b')}, 'é');`;
});
beforeEach(async () => {
  directory = mkdtempSync(join(tmpdir(), 'pgyard-migrate-'));
  for (const node of [a, b]) await node.query('drop schema public cascade; create schema public');
});
afterEach(() => rmSync(directory, { recursive: true }));
afterAll(() => cluster?.stop());

const write = (files: Record<string, string | Buffer>) =>
  Object.entries(files).forEach(([name, contents]) => writeFileSync(join(directory, name), contents));
const each = (sql) => Promise.all([a, b].map(async (node) => (await node.query(`select (${sql}) v`)).rows[0].v));
const counts = () => each('select count(*)::int from o');

async function migrate(args: string[] = [], { url = a.url, answer = '' } = {}) {
  const out: string[] = [];
  const ask = answer ? async () => answer : undefined;
  const terminal = { env: {}, ask, out: (text) => out.push(text), err: () => undefined };
  return {
    status: await run(['migrate', directory, '--json', '--url', url, ...args], terminal),
    ...JSON.parse(out.join('')),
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
