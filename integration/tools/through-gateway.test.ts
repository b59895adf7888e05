import { startCluster, waitFor } from '@pgyard/sandbox';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Site } from '../moves/site';

// Other projects' programs, unchanged, through `pgyard run` on three shards.

const CLI = join(__dirname, '../../dist/cli/main.js');
const PROGRAMS = join(__dirname, 'programs');
const SHARDS = ['a', 'b', 'c'];

let cluster, site: Site, folder: string;
const children = [];
beforeAll(async () => void (cluster = await startCluster({ shards: { a: {}, b: {}, c: {} } })));
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'pgyard-tools-'));
  symlinkSync(join(PROGRAMS, 'node_modules'), join(folder, 'node_modules'));
});
afterEach(async () => {
  for (const child of children.splice(0)) child.kill();
  await site?.close();
  rmSync(folder, { recursive: true });
});
afterAll(() => cluster?.stop());

const create = async (schema: string, tables: object) =>
  (site = await Site.create(cluster, { schema, tables, shards: SHARDS }));
const onEach = (sql: string) =>
  Promise.all(SHARDS.map(async (name) => Object.values((await site.on(name, sql))[0])[0]));
const sum = (values) => values.reduce((total, value) => total + Number(value), 0);

function write(name: string, text: string) {
  mkdirSync(dirname(join(folder, name)), { recursive: true });
  writeFileSync(join(folder, name), text);
}

function start([program, ...args]: string[], more = {}) {
  const env = {
    PATH: `${join(PROGRAMS, 'node_modules/.bin')}:${process.env.PATH}`,
    DATABASE_URL: site.url('a'),
    ...more,
  };
  const child = spawn(program, args, { cwd: folder, env });
  children.push(child);
  const said = { out: '', err: '' };
  child.stdout.on('data', (text) => (said.out += text));
  child.stderr.on('data', (text) => (said.err += text));
  return { child, said, ended: once(child, 'close').then(([status]) => ({ status, ...said })) };
}

const startThrough = (...words: string[]) => start([process.execPath, CLI, 'run', '--', ...words]);

async function through(...words: string[]) {
  const { child, ended } = startThrough(...words);
  child.stdin.end();
  const outcome = await ended;
  expect(outcome).toEqual({ ...outcome, status: 0 });
  return outcome.out;
}

describe('psql', () => {
  beforeEach(() =>
    create('create table note (tenant int, id int, body text, primary key (tenant, id))', { note: { key: 'tenant' } }),
  );
  const psql = (...commands: string[]) =>
    through('psql', '-XAtq', '-v', 'ON_ERROR_STOP=1', ...commands.flatMap((one) => ['-c', one]));

  test('describes, and copies in and out', async () => {
    const rows = Array.from({ length: 5000 }, (_none, at) => `${at},1,"é, ""${at}"""\n`).join('');
    write('in.csv', rows);
    const out = await psql(
      '\\d note',
      '\\dt',
      "\\copy note from 'in.csv' csv",
      "\\copy (select * from note order by 1) to 'out.csv' csv",
    );
    expect(out).toBe('tenant|integer||not null|\nid|integer||not null|\nbody|text|||\npublic|note|table|postgres\n');
    expect(readFileSync(join(folder, 'out.csv'), 'utf8')).toBe(rows);
    const counts = await onEach('select count(*) from note');
    expect([sum(counts), counts.includes('0')]).toEqual([5000, false]);
    expect(await through('psql', '-X', '-c', '\\d+ note')).toContain('"note_pkey" PRIMARY KEY');
  });

  test('cancels on every shard at Ctrl-C, and goes on', async () => {
    await psql('insert into note select n, 1 from generate_series(1, 60) n');
    // `script` gives it a terminal.
    const { child, said, ended } = start(
      ['script', '-qefc', 'exec "$NODE" "$CLI" run -- psql -XAtn -P pager=off', '/dev/null'],
      {
        NODE: process.execPath,
        CLI,
      },
    );
    const sleepers = async () =>
      sum(await onEach(`select count(*) from pg_stat_activity where wait_event = 'PgSleep'`));
    child.stdin.write('update note set body = pg_sleep(50)::text;\n');
    await waitFor(async () => (await sleepers()) > 0, 'the statement to run');
    child.stdin.write('\x03');
    await waitFor(() => said.out.includes('canceling statement due to user request'), 'the cancel');
    expect(await sleepers()).toBe(0);
    child.stdin.write(`select 'rows: ' || count(*) from note where body is null;\n\\q\n`);
    expect(await ended).toMatchObject({ status: 0, out: expect.stringContaining('rows: 60') });
  });
});

test('pgbench makes its tables, and its balances add up in each query mode', async () => {
  await create('', {
    ...{ pgbench_accounts: { key: 'aid' }, pgbench_history: { key: 'aid' } },
    ...{ pgbench_tellers: { key: 'tid' }, pgbench_branches: { key: 'bid' } },
  });
  await through('pgbench', '-i', '-q');
  const accounts = await onEach('select count(*) from pgbench_accounts');
  expect([sum(accounts), accounts.includes('0')]).toEqual([100_000, false]);
  for (const [at, mode] of ['simple', 'extended', 'prepared'].entries()) {
    expect(await through('pgbench', '-n', '-M', mode, '-c', '4', '-t', '50')).toContain('processed: 200/200');
    expect(sum(await onEach('select count(*) from pgbench_history'))).toBe(200 * (at + 1));
    const columns = [
      'delta) from pgbench_history',
      'abalance) from pgbench_accounts',
      'tbalance) from pgbench_tellers',
      'bbalance) from pgbench_branches',
    ];
    const totals = await Promise.all(columns.map(async (column) => sum(await onEach(`select sum(${column}`))));
    expect(new Set(totals).size).toBe(1);
  }
});

const NOTES = { note: { key: 'tenant' } };
const FILL = `insert into note (tenant, body) select n, 'old' from generate_series(1, 30) n`;

async function expectMigrated() {
  const counts = await onEach(`select count(*) from note where body = 'new' and stars = 3`);
  expect([sum(counts), counts.includes('0')]).toEqual([30, false]);
}

describe('drizzle-kit', () => {
  const schema = (more = '') =>
    write(
      'schema.ts',
      `import { integer, pgTable, serial, text } from 'drizzle-orm/pg-core';
      export const note = pgTable('note', { id: serial().primaryKey(), tenant: integer().notNull(), body: text(), ${more} });`,
    );
  beforeEach(async () => {
    await create('', NOTES);
    write(
      'drizzle.config.ts',
      `export default { dialect: 'postgresql', schema: './schema.ts', dbCredentials: { url: process.env.DATABASE_URL } };`,
    );
    schema();
  });

  test('migrate changes every shard', async () => {
    const generate = () => start(['drizzle-kit', 'generate']).ended;
    await generate();
    await through('drizzle-kit', 'migrate');
    await site.pool().query(FILL);
    schema('stars: integer().default(3)');
    await generate();
    const second = join(
      'drizzle',
      readdirSync(join(folder, 'drizzle')).find((name) => name.startsWith('0001')),
    );
    write(second, `${readFileSync(join(folder, second))}--> statement-breakpoint\nUPDATE note SET body = 'new';`);
    await through('drizzle-kit', 'migrate');
    await expectMigrated();
  });

  test('push changes every shard, and then finds nothing to change', async () => {
    await through('drizzle-kit', 'push');
    await site.pool().query(FILL.replace('old', 'new'));
    schema('stars: integer().default(3)');
    await through('drizzle-kit', 'push');
    await expectMigrated();
    expect(await through('drizzle-kit', 'push')).toContain('No changes detected');
  });
});

test('node-pg-migrate goes up and down on every shard', async () => {
  await create('', NOTES);
  write(
    'migrations/1700000000001_note.cjs',
    `exports.up = (pgm) => { pgm.createTable('note', { id: 'id', tenant: 'int', body: 'text' }); pgm.sql(${JSON.stringify(FILL)}); };`,
  );
  write(
    'migrations/1700000000002_stars.sql',
    `-- Up Migration\nupdate note set body = 'new';\nalter table note add stars int default 3;\n-- Down Migration\nalter table note drop stars;`,
  );
  await through('node-pg-migrate', 'up');
  await expectMigrated();
  await through('node-pg-migrate', 'down');
  expect(await onEach(`select count(*) from pg_attribute where attname = 'stars'`)).toEqual(['0', '0', '0']);
});

test("Python's psycopg and asyncpg see what they see on one server", async () => {
  const schema = `create type mood as enum ('ok');
    create table item (tenant int, id int, price numeric, at timestamptz, tags text[], mood mood, token uuid, primary key (tenant, id))`;
  await create(schema, { item: { key: 'tenant' } });
  const { host, port, user, password } = cluster.node('a').options;
  await cluster.node('a').query(schema);
  // Debian's own, which has its packages.
  const words = ['/usr/bin/python3', join(PROGRAMS, 'client.py')];
  const plain = await start(words, { PGHOST: host, PGPORT: port, PGUSER: user, PGPASSWORD: password }).ended;
  expect(plain).toMatchObject({ status: 0, out: expect.stringContaining('cancelled') });
  expect(JSON.parse(await through(...words))).toEqual(JSON.parse(plain.out));
  expect(await onEach('select count(*) from item')).not.toContain('0');
});
