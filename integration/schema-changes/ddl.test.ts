import { initCluster, parseConfig } from '@pgyard/admin';
import { Pool } from '@pgyard/router';
import { startCluster, type Cluster } from '@pgyard/sandbox';
import type { ShardMap } from '@pgyard/shard-map';

import { MULTIPLEX, reference, sharded, tenantOn, withClient, writeCatalog } from '../support/yard';

let cluster: Cluster;
let map: ShardMap;
let pool: Pool;
let tenants: number[];

const on = async (shard: string, sql: string) => (await cluster.node(shard).query(sql)).rows;
const each = async (expression: string) =>
  Promise.all(['a', 'b', 'c'].map(async (shard) => (await on(shard, `select (${expression}) as v`))[0].v));
const exists = (name: string) => each(`to_regclass('${name}') is not null`);
const ALL = [true, true, true];
const NONE = [false, false, false];
const HOME_ONLY = [true, false, false];
const refused = (sql: string, code = 'PGYARD_UNSUPPORTED') => expect(pool.query(sql)).rejects.toMatchObject({ code });
const connect = (more = {}) =>
  new Pool({ ...cluster.node('a').options, sharding: true, multiplex: MULTIPLEX, ...more });

/** The sharded table `o`, with two rows on each shard. */
async function orders() {
  await pool.query('create table o (id int, tenant int, note text, primary key (tenant, id))');
  for (const [at, shard] of ['a', 'b', 'c'].entries()) {
    await on(shard, `insert into o values (1, ${tenants[at]}, 'x'), (2, ${tenants[at]}, 'x')`);
  }
}

beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 0 }, b: { replicas: 0 }, c: { replicas: 0 } } });
  map = await writeCatalog(cluster, [sharded('o', 'tenant'), sharded('line', 'tenant'), reference('r')]);
  tenants = ['a', 'b', 'c'].map((shard) => tenantOn(map, shard));
});
beforeEach(async () => {
  for (const { primary } of cluster.shards) await primary.query('drop schema public cascade; create schema public');
  pool = connect();
});
afterEach(() => pool.end());
afterAll(() => cluster?.stop());

describe('DDL', () => {
  it('reaches every shard, and leaves each rejecting the rows that it does not own', async () => {
    await orders();
    expect((await pool.query('create table h (id serial primary key)')).command).toBe('CREATE');
    const rejection = { code: '23514', constraint: 'pgyard_ownership' };
    await expect(on('b', `insert into o values (9, ${tenants[0]})`)).rejects.toMatchObject(rejection);
    await expect(on('a', `update o set tenant = ${tenants[1]}`)).rejects.toMatchObject(rejection);
    await expect(on('c', 'insert into h default values')).rejects.toMatchObject(rejection);
    await pool.query('alter table o disable trigger all');
    await expect(on('b', `insert into o values (9, ${tenants[0]})`)).rejects.toMatchObject(rejection);
    expect(await pool.explain('drop table h')).toMatchObject({ kind: 'ddl', shards: ['a', 'b', 'c'] });
  });

  it('changes all shards or none', async () => {
    await orders();
    await on('c', 'update o set note = null');
    await expect(pool.query('alter table o add extra int, alter note set not null')).rejects.toMatchObject({
      code: '23502',
      where: 'on shard "c"',
    });
    expect(await each(`select count(*)::int from pg_attribute where attname = 'extra'`)).toEqual([0, 0, 0]);
    await pool.query('begin; create table h (); savepoint s; create table g (); rollback to s; commit');
    expect([await exists('h'), await exists('g')]).toEqual([ALL, NONE]);
  });

  it('takes turns when several clients change one table', async () => {
    await orders();
    await Promise.all([1, 2, 3, 4].map((n) => pool.query(`alter table o add c${n} int`)));
    const columns = await each(
      `select array_agg(attname::text order by attnum) from pg_attribute where attrelid = 'o'::regclass`,
    );
    expect(columns).toEqual([columns[0], columns[0], columns[0]]);
  });

  it('gives each notice once', async () => {
    const notices: unknown[] = [];
    await withClient(pool, async (client) => {
      client.on('notice', ({ message }) => notices.push(message));
      await client.query('drop table if exists nothing');
    });
    expect(notices).toEqual(['table "nothing" does not exist, skipping']);
  });

  it('passes over shards that lack a home table, but not those that lack what a listed table needs', async () => {
    await orders();
    await on('a', `create table h (id int primary key); create type mood as enum ('ok')`);
    await pool.query(`alter table h add x int; create index i on h (x); create view v as select * from h;
      comment on column h.x is 'x'; alter type mood add value 'bad'; grant select on h, o to public; analyze h, o`);
    await pool.query('create index concurrently j on h (x)');
    await pool.query('vacuum h');
    expect(await each(`has_table_privilege('public', 'o', 'select')`)).toEqual(ALL);
    await refused('alter table o add m mood', '42704');
    await on('a', 'alter table o add foreign key (id) references h not valid');
    await pool.query('truncate h cascade');
    expect(await each('select count(*)::int from o')).toEqual([0, 0, 0]);
    await pool.query('drop table h, o cascade');
    expect(await exists('o')).toEqual(NONE);
  });

  it('keeps temporary objects on the home shard, also where they hide a sharded table', async () => {
    await orders();
    await withClient(pool, async (client) => {
      for (const sql of ['create temp table o (x int)', 'create index on o (x)', 'create view v as table o']) {
        await client.query(sql);
      }
      await client.query('drop table o cascade');
    });
    expect([await exists('o'), await exists('v')]).toEqual([ALL, NONE]);
  });

  it("sets a sequence's numbers on the home shard only, and keeps the others' apart", async () => {
    await pool.query('create table o (id serial, n bigint generated by default as identity, tenant int)');
    await pool.query('alter sequence o_id_seq restart with 500; alter table o alter n restart with 700');
    await pool.query('truncate o');
    for (const [sequence, first] of [
      ['o_id_seq', 500],
      ['o_n_seq', 700],
    ]) {
      const [a, b, c] = (await each(`nextval('${sequence}')`)).map(Number);
      expect([a, b > 2e9, c > 2e9, b === c]).toEqual([first, true, true, false]);
    }
  });

  it('locks a sharded table everywhere, before the snapshot is taken', async () => {
    await orders();
    await refused('lock o', '25P01');
    await withClient(pool, async (client) => {
      await client.query('begin isolation level repeatable read; lock o in row share mode');
      expect(await each(`select count(*)::int from pg_locks where relation = 'o'::regclass`)).toEqual([1, 1, 1]);
      await on('b', 'delete from o');
      expect((await client.query('select count(*)::int from o')).rows).toEqual([{ count: 4 }]);
      await client.query('commit');
    });
  });

  it('gives roles and database settings to every server, and refuses what is about one', async () => {
    const { database } = cluster.node('a').options;
    await pool.query(`create role reader; alter role reader in database ${database} set work_mem = '5MB'`);
    await pool.query(`grant create on database ${database} to reader`);
    expect(await each(`has_database_privilege('reader', current_database(), 'create')`)).toEqual(ALL);
    await pool.query('drop owned by reader; drop role reader');
    expect(await each(`to_regrole('reader') is not null`)).toEqual(NONE);
    for (const sql of ["alter system set work_mem = '5MB'", 'create publication p', 'drop schema pgyard cascade']) {
      await refused(sql);
    }
  });

  it('changes a role once where shards share a server, and each of their databases by its own name', async () => {
    for (const name of ['x', 'y']) await on('a', `create database ${name}`);
    const [x, y] = ['x', 'y'].map((name) => ({ primary: cluster.node('a').url.replace(/[^/]*$/, name) }));
    await initCluster(parseConfig(JSON.stringify({ shards: { x, y } }), 'pgyard.json', {}));
    const shared = connect({ database: 'x' });
    try {
      await shared.query('create role once');
      await shared.query('do $$ begin create role twice; exception when duplicate_object then null; end $$');
      await shared.query('alter database x connection limit 77');
    } finally {
      await shared.end();
    }
    const limited = await on('a', 'select datname from pg_database where datconnlimit = 77 order by 1');
    expect(limited).toEqual([{ datname: 'x' }, { datname: 'y' }]);
  });

  it('works for an owner who is no superuser', async () => {
    await pool.query(`create role app login password 'app'; grant all on schema public to app`);
    const own = connect({ user: 'app', password: 'app' });
    try {
      await own.query('create table o (id serial primary key, tenant int); create table r (id serial primary key)');
      await own.query('alter table o alter tenant type bigint; create table h (id serial)');
      await own.query(`insert into o (tenant) values (${tenants[1]})`);
      await own.query('alter table o enable row level security, force row level security');
      await expect(own.query('alter table o rename to p')).rejects.toMatchObject({ code: 'PGYARD_UNSUPPORTED' });
      await own.query('alter table o add n serial');
      expect(await each(`select relforcerowsecurity from pg_class where relname = 'o'`)).toEqual(ALL);
      expect(await on('b', 'select n from o')).toEqual([{ n: 1 }]);
    } finally {
      await own.end();
    }
    await expect(on('b', `insert into o values (9, ${tenants[0]})`)).rejects.toMatchObject({ code: '23514' });
  });

  it('is noticed by another router', async () => {
    await orders();
    const other = connect();
    try {
      const names = async () =>
        (await other.query('select * from o order by id, tenant')).fields.map(({ name }) => name);
      await names();
      await pool.query('alter table o add extra int');
      while (!(await names()).includes('extra'));
    } finally {
      await other.end();
    }
  });
});

describe('DO blocks', () => {
  it('reach every shard if they only change the schema', async () => {
    await orders();
    const type = `do $$ begin create type mood as enum ('ok'); exception when duplicate_object then null; end $$`;
    await pool.query(`${type}; ${type}`);
    await pool.query(`do $$ begin
      if not exists (select from information_schema.columns where table_name = 'o' and column_name = 'm') then
        alter table o add m mood; create table line (tenant int);
      end if; end $$`);
    expect(await each('select count(m)::int from o')).toEqual([0, 0, 0]);
    await expect(on('b', `insert into line values (${tenants[0]})`)).rejects.toMatchObject({ code: '23514' });
    await pool.query(`do $$ declare t record; begin
      for t in select tablename from pg_tables where schemaname = current_schema() loop
        execute 'drop table if exists ' || quote_ident(t.tablename) || ' cascade';
      end loop; end $$`);
    expect(await exists('o')).toEqual(NONE);
  });

  it('may call functions that read no tables', async () => {
    await orders();
    const block = (call) => `do $$ begin execute format('create table %I ()', 'log_' || ${call}); end $$`;
    await pool.query(`create function clock() returns timestamptz stable language sql as 'select now()';
      create function era(at timestamptz default clock()) returns text language plpgsql as $$ begin return to_char(at, 'bc'); end $$;
      ${block('era()')}`);
    expect(await each('select count(*)::int from log_ad')).toEqual([0, 0, 0]);
    await pool.query(`create function size() returns int language sql as 'select count(*) from log_ad';
      create function sized(n int default size()) returns int return n`);
    await refused(block('size()'));
    await refused(block('sized()'));
  });

  it('are refused if they use rows as well', async () => {
    await orders();
    await refused(`do $$ begin update o set note = 'y'; end $$`, 'PGYARD_KEY_REQUIRED');
    await refused('do $$ begin if exists (select from o) then create table h (); end if; end $$');
    await refused('do $$ begin alter table o add exclude (id with =); end $$', 'PGYARD_CONSTRAINT_UNENFORCEABLE');
  });
});

describe('DDL that carries rows', () => {
  it('creates a table from the rows of all shards', async () => {
    await orders();
    expect(await pool.query('create table h as select * from o where id = $1', [1])).toMatchObject({ rowCount: 3 });
    expect(await pool.query('select tenant, id into line from o')).toMatchObject({ command: 'SELECT', rowCount: 6 });
    await pool.query('create table r as select random() x; create unlogged table g as table h');
    expect(await each('select count(*)::int from g')).toEqual([3, 0, 0]);
    expect(await each('select count(*)::int from line')).toEqual([2, 2, 2]);
    expect(new Set(await each('select x from r')).size).toBe(1);
  });

  it('keeps materialized views at home, those of sharded tables too', async () => {
    await orders();
    await pool.query('create materialized view m as select 1; refresh materialized view m');
    expect(await exists('m')).toEqual(HOME_ONLY);
    await pool.query('create materialized view n as select * from o');
    expect(await exists('n')).toEqual(HOME_ONLY);
  });

  it('numbers the rows of a new serial column as one server would', async () => {
    await orders();
    await pool.query('alter table o add s serial, add i bigint generated always as identity (start 10 increment 10)');
    const { rows } = await pool.query('select s, i::int from o order by s');
    expect(rows).toEqual([1, 2, 3, 4, 5, 6].map((s) => ({ s, i: s * 10 })));
    expect(await on('a', `select nextval('o_s_seq')::int`)).toEqual([{ nextval: 7 }]);
  });

  it('keeps the copies of a reference table identical', async () => {
    await pool.query('create table r (id int primary key, x float8)');
    for (const shard of ['a', 'b', 'c']) await on(shard, 'insert into r select generate_series(1, 6000)');
    await pool.query('alter table r add u uuid default gen_random_uuid(), add at timestamptz default now()');
    await pool.query('alter table r alter x type float8 using random()');
    expect(new Set(await each(`select md5(string_agg(r::text, '' order by id)) from r`)).size).toBe(1);
    await refused('set local array_nulls = off; alter table r add a text[] default array[null, random()::text]');
    await refused('alter table r drop constraint r_pkey, add v uuid default gen_random_uuid()');
    await pool.query(`create function f() returns trigger language plpgsql as 'begin return new; end';
      create trigger t before insert on r for each row execute function f(); alter table r enable trigger all`);
    expect(await each(`select tgenabled::text from pg_trigger where tgname = 't'`)).toEqual(['O', 'D', 'D']);
  });

  it('lets a sharded table change its placement only while it is empty', async () => {
    await orders();
    await pool.query('create table h (tenant int); create schema if not exists s; insert into h values (1)');
    await on('a', 'delete from o');
    for (const sql of ['alter table o rename to p', 'alter table o set schema s']) {
      await refused(sql);
    }
    await refused('alter schema public rename to old');
    await pool.query('delete from h; alter table h rename to line');
    await on('b', `insert into line values (${tenants[1]})`);
    await expect(on('a', `insert into line values (${tenants[1]})`)).rejects.toMatchObject({ code: '23514' });
  });

  it('attaches and detaches empty partitions', async () => {
    await pool.query('create table o (tenant int, day int) partition by list (day); create table p (like o)');
    await pool.query('alter table o attach partition p for values in (1)');
    await on('b', `insert into p values (${tenants[1]}, 1)`);
    await refused('alter table o detach partition p');
    await refused('alter table o detach partition p concurrently');
    await pool.query('truncate p; alter table o detach partition p');
    await expect(on('b', `insert into p values (${tenants[1]}, 1)`)).rejects.toMatchObject({ code: '23514' });
  });

  it('widens the shard key, and refuses to lose it or to change its values', async () => {
    await orders();
    await pool.query('alter table o alter tenant type bigint using (tenant::bigint)');
    await expect(on('b', `insert into o values (9, ${tenants[0]})`)).rejects.toMatchObject({ code: '23514' });
    await refused(`alter table o alter tenant type bigint using ${tenants[0]}`);
    await refused('alter table o alter tenant type numeric', 'PGYARD_KEY_TYPE');
    for (const sql of ['alter table o drop tenant', 'alter table o rename tenant to t']) {
      await refused(sql, 'PGYARD_KEY_COLUMN');
    }
    await refused('create view line as select 1 tenant', 'PGYARD_TABLE_UNSUPPORTED');
  });
});

describe('concurrent index changes', () => {
  const indexes = () =>
    each(`select count(*) filter (where indisvalid) || '/' || count(*) from pg_index
      where indrelid = 'o'::regclass and not indisprimary`);

  it.each(['i', ''])('resume where they failed (name: "%s")', async (name) => {
    await orders();
    await on('a', 'delete from o');
    const sql = `create unique index concurrently ${name} on o (tenant, note)`;
    await refused(sql, '23505');
    expect(await indexes()).toEqual(['1/1', '0/1', '0/0']);
    for (const shard of ['b', 'c']) await on(shard, 'delete from o where id = 2');
    await pool.query(sql);
    expect(await indexes()).toEqual(['1/1', '1/1', '1/1']);
  });

  it("give one server's errors once all shards are done", async () => {
    await orders();
    await pool.query('create index concurrently i on o (note)');
    await refused('create index concurrently i on o (note)', '42P07');
    await refused('begin; create index concurrently j on o (note)', '25001').finally(() => pool.query('rollback'));
    await pool.query('reindex index concurrently i');
    await on('a', 'drop index i');
    await pool.query('drop index concurrently i');
    expect(await exists('i')).toEqual(NONE);
    await refused('drop index concurrently i', '42704');
  });
});

describe('constraints that shards cannot enforce', () => {
  const TABLES = `create table r (id int primary key); create table h (id int primary key, r int references r);
    create table o (id serial primary key, tenant int, r int references r, email text, during int4range, unique (tenant, id))`;

  it.each([
    'create unique index on o ((o.*)) include (tenant)',
    'create unique index concurrently on o ((o.*))',
    'alter table o add exclude using gist (during with &&)',
  ])('refuses: %s', async (sql) => {
    await pool.query(TABLES);
    const before = await each('select count(*) from pg_depend');
    await refused(sql, 'PGYARD_CONSTRAINT_UNENFORCEABLE');
    expect(await each('select count(*) from pg_depend')).toEqual(before);
  });

  it.each([
    'alter table o add foreign key (r) references h',
    'alter table h add foreign key (id) references o',
    'alter table r add foreign key (id) references h',
    'create table g (o int references o)',
    'create table line (tenant int, o int references o)',
    'create table line (tenant int, o int, foreign key (o, tenant) references o (tenant, id))',
  ])('are none that the router can: %s', async (sql) => {
    await pool.query(TABLES);
    await pool.query(sql);
    const crossing = `select count(*)::int from pg_trigger where tgname like 'PGYARD_fkey%'`;
    expect(new Set(await each(crossing))).toEqual(new Set([sql.includes('line') ? 0 : 2]));
  });

  it('include a foreign key that some shards would lack', async () => {
    await pool.query(TABLES);
    await cluster.node('a').query('create domain local_id as int');
    await refused('create table g (id local_id, o int references o)', 'PGYARD_CONSTRAINT_UNENFORCEABLE');
  });

  it('warns on request, and lets those that are there be', async () => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    const lenient = connect({ unenforcedConstraints: 'warn' });
    try {
      await pool.query(TABLES);
      expect(warn).not.toHaveBeenCalled();
      await lenient.query('alter table o add exclude (email with =)');
      await pool.query(`alter table o alter email type varchar(99); alter table o rename constraint o_email_excl to k;
        create table line (id int primary key, tenant int, o int, foreign key (tenant, o) references o (tenant, id))`);
      expect(warn.mock.calls.map(([message]) => message)).toEqual([expect.stringContaining('"o_email_excl" of "o"')]);
    } finally {
      warn.mockRestore();
      await lenient.end();
    }
  });
});
