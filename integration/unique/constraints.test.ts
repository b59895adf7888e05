import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { from as copyFrom } from 'pg-copy-streams';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const SCHEMA = `
  create extension citext;
  create type mood as enum ('glad', 'sad');
  create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
  create table account (id int primary key, k int not null, email text unique, n int default 0);
  create table serials (id serial primary key, k int, v text);
  create table kinds (k int, price numeric unique, name citext unique, feeling mood unique, at timestamptz unique,
    word text collate loose unique, tags text[] unique, doc jsonb unique, ratio float8 unique, code char(4) unique);
  create table shapes (k int, a int, b text, gone bool default false, c int, d int,
    unique (a, b), constraint no_nulls unique nulls not distinct (c, d));
  create unique index live_names on shapes (lower(b)) where not gone;
  create table seats (k int, seat int constraint one_seat unique deferrable, late int constraint one_late unique deferrable initially deferred);
  create table desks (k int, id int unique, desk int unique deferrable);
  create table origin (k int, handle text);
  create table derived (k int, handle text unique);
  create function derive() returns trigger language plpgsql as $$ begin insert into derived values (new.k, new.handle); return new; end $$;
  create trigger derive after insert on origin for each row execute function derive();
  create table late_origin (k int, handle text);
  create constraint trigger derive after insert on late_origin initially deferred for each row execute function derive();
  create table parent (k int, id int, primary key (k, id));
  create table child (k int, parent int, foreign key (k, parent) references parent on update cascade, unique (parent));
  create table parts (k int, day int, ref text, unique (day, ref)) partition by range (day);
  create table parts_early partition of parts for values from (0) to (10);
  create table parts_late partition of parts for values from (10) to (20);
  create table slugs (k int, email text unique, slug text, n int default 0, unique (k, slug));`;
const TABLES = 'account serials kinds shapes seats desks origin derived late_origin parent child parts slugs'.split(
  ' ',
);

const twins = useTwins(
  SCHEMA,
  [...TABLES, 'fresh'].map((name) => sharded(name, 'k')),
);
let A: number, B: number, C: number;
beforeAll(() => void ([A, B, C] = ['a', 'b', 'c'].map((shard) => tenantOn(twins.map, shard))));

const keyed = (sql: string) => sql.replace(/\$([ABC])\b/g, (_, name) => String({ A, B, C }[name]));
const seen = (db, sql: string) =>
  db.query(keyed(sql)).then(
    ({ command, rowCount, rows }) => ({ sql, command, rowCount, rows }),
    ({ code, message, constraint, table, detail }) => ({ sql, code, message, constraint, table, detail }),
  );

/** Runs the statements on one client of each, and gives the SQLSTATEs of those that failed. */
async function same(...statements: string[]) {
  const run = (pool) =>
    withClient(pool, async (client) => {
      await client.query(`truncate ${TABLES} restart identity`);
      const outcomes = [];
      for (const sql of statements) outcomes.push(await seen(client, sql));
      return outcomes;
    });
  const expected = await run(twins.plain);
  expect(await run(twins.pool())).toEqual(expected);
  return expected.flatMap(({ code }) => code ?? []).join(' ');
}

describe('a unique constraint without the shard key', () => {
  it('gives the error of one server for a duplicate on another shard, and frees a value with its row', async () => {
    const codes = await same(
      `insert into account values (1, $A, 'x')`,
      `insert into account values (1, $B, 'y')`,
      `insert into account values (2, $B, 'x')`,
      `insert into account values (2, $B, 'y'), (3, $C, 'y')`,
      `insert into account values (2, $B, null), (3, $C, null)`,
      `update account set email = 'x' where id = 2`,
      `update account set email = 'z' where id > 1`,
      `update account set email = 'w' where id = 1`,
      `update account set email = 'x' where id = 2`,
      `update account set k = $C where id = 2`,
      `insert into account values (4, $A, 'x')`,
      `delete from account where id = 2`,
      `insert into account select 2, $A, 'x'`,
      'select * from account order by id',
    );
    expect(codes).toBe('23505 23505 23505 23505 23505 23505');
  });

  it.each([
    ['price', '1.0', '1.00', '1.01'],
    ['name', 'Anger', 'aNGER', 'Änger'],
    ['feeling', 'glad', 'glad', 'sad'],
    ['word', 'Word', 'wORD', 'ward'],
    ['tags', '{a,"b c",NULL}', '{"a","b c",null}', '{a}'],
    ['doc', '{"a": 1.0}', '{"a":1}', '{"a":2}'],
    ['ratio', '0', '-0', '1e-300'],
    ['code', 'ab', 'ab  ', 'abc'],
  ])('compares %s as its index does', async (column, first, equal, other) => {
    const insert = (key, value) => `insert into kinds (k, ${column}) values (${key}, '${value}')`;
    expect(await same(insert('$A', first), insert('$B', equal), insert('$B', other))).toBe('23505');
  });

  it('compares times whatever the settings that print them', async () => {
    const pool = twins.pool();
    await pool.query(keyed(`insert into kinds (k, at) values ($A, '2026-02-01 12:00:00.5+00')`));
    await withClient(pool, async (client) => {
      await client.query(`set datestyle = 'SQL, DMY'; set timezone = 'Asia/Kolkata'`);
      const insert = client.query(keyed(`insert into kinds (k, at) values ($B, '01/02/2026 17:30:00.5')`));
      await expect(insert).rejects.toMatchObject({ code: '23505', constraint: 'kinds_at_key' });
    });
  });

  it('holds for several columns, expressions, predicates, equal NULLs and partitions', async () => {
    const codes = await same(
      `insert into shapes values ($A, 1, 'Ann', false, 1, null)`,
      `insert into shapes values ($B, 2, 'ANN', false, 2, null)`,
      `insert into shapes values ($B, 1, 'Ann', true, 2, null)`,
      `insert into shapes values ($B, 2, 'ann', true, 1, null)`,
      `insert into shapes values ($B, 2, 'ann', true, null, null)`,
      `insert into shapes values ($C, null, null, true, null, null)`,
      `update shapes set gone = false where a = 2`,
      `update shapes set gone = true where a = 1`,
      `update shapes set gone = false where a = 2`,
      `insert into parts values ($A, 1, 'r'), ($B, 11, 'r')`,
      `update parts set day = 1 where day = 11`,
      `insert into parts_late values ($C, 11, 'r')`,
    );
    expect(codes).toBe('23505 23505 23505 23505 23505 23505 23505');
  });

  it('covers rows that triggers and cascades make, also at the commit', async () => {
    const codes = await same(
      `insert into origin values ($A, 'h')`,
      `insert into origin values ($B, 'h')`,
      `insert into late_origin values ($B, 'h')`,
      ...['begin', `insert into late_origin values ($C, 'h')`, 'commit'],
      `insert into parent values ($A, 1), ($B, 2); insert into child values ($A, 1), ($B, 2); select`,
      'update parent set id = 1 where k = $B',
      'update parent set id = 3 where k = $B',
      'select * from derived, child order by parent',
    );
    expect(codes).toBe('23505 23505 23505 23505');
  });

  it.each(['read committed', 'repeatable read', 'serializable'])(
    'follows savepoints and rollbacks under %s',
    async (level) => {
      const codes = await same(
        `insert into account values (1, $A, 'x')`,
        `begin isolation level ${level}`,
        ...['savepoint s', `insert into account values (2, $B, 'y')`, `insert into account values (3, $C, 'y')`],
        ...['rollback to s', `insert into account values (3, $C, 'y')`],
        ...['savepoint t', 'delete from account where id = 1', `insert into account values (1, $B, 'x')`],
        ...['rollback to t', `insert into account values (4, $B, 'x')`, 'rollback to t', 'commit'],
        ...['begin', 'delete from account', `insert into account values (1, $B, 'y')`, 'rollback'],
        `insert into account values (5, $B, 'x')`,
        `insert into account values (2, $A, 'y')`,
        `insert into account values (2, $A, 'z')`,
        'select * from account order by id',
      );
      expect(codes).toBe('23505 23505 23505 23505');
    },
  );

  it('checks a deferrable one when SET CONSTRAINTS says', async () => {
    const codes = await same(
      'insert into seats values ($A, 1, 1), ($B, 2, 2)',
      'update seats set seat = 3 - seat',
      'update seats set seat = 1',
      ...['begin', 'update seats set late = 2 where k = $A', 'update seats set late = 1 where k = $B', 'commit'],
      ...['begin', 'insert into seats values ($C, 3, 1)', 'commit'],
      ...['begin', 'set constraints one_seat deferred', 'insert into seats values ($C, 1, 3)', 'savepoint s'],
      ...['set constraints all immediate', 'rollback to s', 'commit'],
      ...['begin', 'savepoint s', 'insert into seats values ($C, 3, 1)', 'rollback to s', 'commit'],
      ...['begin', 'insert into seats values ($C, 3, 1)', 'delete from seats where k = $C', 'commit'],
      'select * from seats order by k',
    );
    expect(codes).toBe('23505 23505 23505 23505');
  });

  it('checks every row of a large statement and of COPY', async () => {
    const codes = await same(
      `insert into account select n, n, 'e' || n from generate_series(1, 4000) n`,
      `insert into account select n, $B, 'e' || n % 8000 from generate_series(5000, 8001) n`,
      'select count(*) from account',
    );
    expect(codes).toBe('23505');
    await withClient(twins.pool(), async (client) => {
      const load = (lines) =>
        pipeline(Readable.from(lines), client.query(copyFrom('copy account (id, k, email) from stdin')));
      const lines = Array.from({ length: 4000 }, (_, n) => `${n + 10_000}\t${n}\tc${n}\n`);
      await expect(load([...lines, `1\t${B}\tlast\n`])).rejects.toMatchObject({
        code: '23505',
        constraint: 'account_pkey',
      });
      await load(lines);
      const again = client.query(keyed(`insert into account values (0, $A, 'c3999'), (-1, $B, 'other')`));
      await expect(again).rejects.toMatchObject({ code: '23505' });
    });
  });

  it('tells a cursor and a query object of the duplicate, and gives them their rows otherwise', async () => {
    await same(`insert into account values (1, $A, 'x')`);
    await withClient(twins.pool(), async (client) => {
      const insert = (id, email) => keyed(`insert into account values (${id}, $B, '${email}') returning id`);
      await expect(client.query(new Cursor(insert(2, 'x'))).read(1)).rejects.toMatchObject({ code: '23505' });
      const cursor = client.query(new Cursor(insert(2, 'y')));
      expect(await cursor.read(5)).toEqual([{ id: 2 }]);
      await cursor.close();
      const run = (text) =>
        new Promise((resolve) => client.query(new pg.Query(text, [], (error, result) => resolve(error ?? result))));
      expect(await run(insert(3, 'x'))).toMatchObject({ code: '23505' });
      expect(await run(insert(3, 'z'))).toMatchObject({ command: 'INSERT', rowCount: 1, rows: [{ id: 3 }] });
    });
  });
});

describe('ids from a sequence', () => {
  it('make no claims, yet a supplied one cannot repeat them', async () => {
    const codes = await same(
      'insert into serials (k) values ($A)',
      ...['begin', 'insert into serials (k) values ($B)', 'commit'],
      'insert into serials values (1, $B)',
      'insert into serials values (2, $C)',
      'update serials set id = 1 where k = $B',
    );
    expect(codes).toBe('23505 23505 23505');
    const before = await twins.onEachShard('select count(*) from pgyard.claim');
    await twins.pool().query(keyed('insert into serials (k) values ($A), ($B), ($C)'));
    expect(await twins.onEachShard('select count(*) from pgyard.claim')).toEqual(before);
  });

  it('may come with ON CONFLICT', async () => {
    const codes = await same(
      'insert into serials (k) values ($A) on conflict do nothing returning *',
      'insert into serials (k) values ($B), ($C) on conflict (id) do nothing returning *',
      `select setval('serials_id_seq', 1)`,
      `insert into serials (k, v) values ($A, 'again') on conflict (id) do update set v = excluded.v returning *`,
      'select * from serials order by id',
    );
    expect(codes).toBe('');
  });

  it('are checked where the sequence is behind the ids that were supplied, or is set back', async () => {
    const codes = await same(
      'insert into serials values (1, $A)',
      'insert into serials (k) values ($B)',
      'insert into serials (k) values ($B)',
      `select setval('serials_id_seq', 1)`,
      'insert into serials (k) values ($C)',
    );
    expect(codes).toBe('23505 23505');
  });
});

describe('ON CONFLICT', () => {
  const SEED = `insert into account values (1, $A, 'x'), (2, $B, 'y')`;
  const ALL = 'select * from account order by id';

  it('finds the row on another shard', async () => {
    const codes = await same(
      SEED,
      `insert into account values (3, $C, 'x') on conflict do nothing returning *`,
      `insert into account values (3, $C, 'x', 5) on conflict (email) do update set n = account.n + excluded.n returning *`,
      `insert into account values (3, $C, 'x') on conflict (id) do nothing`,
      `insert into account values (1, $C, 'y') on conflict on constraint account_email_key do update set n = 7 returning *`,
      `insert into account values (1, $C, 'y') on conflict (id) do update set n = 8 where account.n < 0 returning *`,
      `insert into account values (1, $C, 'q') on conflict (id) do update set email = 'y'`,
      `with added as (insert into account values (9, $C, 'x') on conflict (email) do update set n = 9 returning id) table added`,
      ALL,
    );
    expect(codes).toBe('23505 23505');
  });

  it('does so for each of many rows, in their order', async () => {
    const rows = `(5, $C, 'y'), (6, $C, 'new'), (7, $B, 'x'), (8, $A, 'other')`;
    const codes = await same(
      SEED,
      `insert into account values ${rows} on conflict (email) do update set n = excluded.id returning *`,
      `insert into account values (10, $A, 'p'), (11, $B, 'p'), (10, $C, 'r'), (1, $C, 's'), (12, $B, 's') on conflict do nothing returning *`,
      `insert into account values (20, $A, 'twice'), (21, $B, 'twice') on conflict (email) do update set n = 1`,
      `insert into account select id + 100, $C, email from account order by id on conflict (email) do update set n = -1 returning id`,
      ...[
        'begin',
        `insert into account values (30, $A, 't')`,
        `insert into account values (31, $B, 't') on conflict do nothing`,
        'commit',
      ],
      ALL,
    );
    expect(codes).toBe('21000');
  });

  it('refuses to update a row twice, also if it has to try the rows one by one', async () => {
    const update = 'on conflict (email) do update set n = 1 returning *';
    const codes = await same(
      `insert into account values (1, $A, 'x'), (2, $B, 'y'), (2, $B, 'x') ${update}`,
      `insert into account values (1, $A, 'x')`,
      `insert into account values (2, $B, 'y'), (2, $B, 'x'), (3, $B, 'z') ${update}`,
      ALL,
    );
    expect(codes).toBe('21000');
  });

  it('fails on a deferrable constraint that it does not name', async () => {
    const codes = await same(
      'insert into desks values ($A, 1, 1), ($B, 2, 2)',
      'insert into desks values ($C, 3, 1) on conflict (id) do nothing',
      'insert into desks values ($C, 4, 4), ($C, 3, 1) on conflict (id) do nothing',
      'insert into desks values ($C, 2, 1) on conflict (id) do nothing',
    );
    expect(codes).toBe('23505 23505');
  });

  it('looks for its own conflict before it fails on another', async () => {
    const codes = await same(
      `insert into slugs values ($A, 'x', 's'), ($B, 'y', 's')`,
      `insert into slugs values ($B, 'x', 's') on conflict (email) do update set n = 1 returning *`,
      `insert into slugs values ($B, 'z', 's') on conflict (email) do nothing`,
      `insert into slugs values ($C, 'x', 's') on conflict (k, slug) do nothing`,
    );
    expect(codes).toBe('23505 23505');
  });
});

describe('two transactions with one value', () => {
  const isWaiting = async () =>
    (await twins.onEachShard('select from pg_locks where not granted')).some((rows) => rows.length > 0);
  const race = async (first: string[], second: string, end: string, level = 'read committed') => {
    await same(`insert into account values (1, $A, 'old')`);
    return withClient(twins.pool(), (one) =>
      withClient(twins.pool(), async (other) => {
        await other.query(keyed(`begin isolation level ${level}; select from account where k in ($A, $B, $C)`));
        for (const sql of ['begin', ...first]) await one.query(keyed(sql));
        const outcome = seen(other, second);
        await waitFor(isWaiting, 'the second to wait');
        await one.query(keyed(end));
        const { code = 'inserted' } = await outcome;
        await Promise.all([one.query('rollback'), other.query('rollback')]);
        return code;
      }),
    );
  };
  const [TAKE, RIVAL] = [`insert into account values (2, $B, 'x')`, `insert into account values (3, $C, 'x')`];
  const [FREE, REUSE] = ['delete from account where id = 1', `insert into account values (3, $C, 'old')`];

  it.each([
    ['an insert that commits', [TAKE], RIVAL, 'commit', '23505'],
    ['an insert that is rolled back', [TAKE], RIVAL, 'rollback', 'inserted'],
    [
      'a savepoint',
      [`insert into account values (4, $B, 'w')`, 'savepoint s', TAKE],
      RIVAL,
      'rollback to s',
      'inserted',
    ],
    ['a delete that commits', [FREE], REUSE, 'commit', 'inserted'],
    ['a delete that is rolled back', [FREE], REUSE, 'rollback', '23505'],
    ['a row that changes shard', [FREE], REUSE, `insert into account values (1, $B, 'old'); commit`, '23505'],
  ])('the second waits for %s', async (_, first, second, end, expected) => {
    expect(await race(first, second, end)).toBe(expected);
  });

  it('the second does not wait for one that has only locked the row', async () => {
    await same(`insert into account values (1, $A, 'old')`);
    await withClient(twins.pool(), async (locker) => {
      await locker.query('begin; select from account where id = 1 for update');
      const pool = twins.pool({ lock_timeout: 2000 });
      expect(await seen(pool, REUSE)).toMatchObject({ code: '23505' });
      expect(await seen(pool, `${REUSE} on conflict do nothing`)).toMatchObject({ rowCount: 0 });
      await locker.query('rollback');
    });
  });

  it('a snapshot does not hide the first from the second', async () => {
    expect(await race([TAKE], RIVAL, 'commit', 'repeatable read')).toBe('23505');
  });

  it('the wait ends on a timeout, and a deadlock is found', async () => {
    await same();
    await withClient(twins.pool(), (one) =>
      withClient(twins.pool(), async (other) => {
        await one.query(keyed(`begin; ${TAKE}`));
        for (const [setting, code] of [
          ['lock_timeout', '55P03'],
          ['statement_timeout', '57014'],
        ]) {
          await other.query(`begin; set local ${setting} = 100`);
          expect(await seen(other, RIVAL)).toMatchObject({ code });
          await other.query('rollback');
        }
        await other.query(keyed(`begin; insert into account values (5, $C, 'y')`));
        const outcomes = await Promise.all([seen(other, RIVAL), seen(one, `insert into account values (6, $B, 'y')`)]);
        expect(outcomes.flatMap(({ code }) => code ?? [])).toEqual(['40P01']);
        await Promise.all([one.query('rollback'), other.query('rollback')]);
      }),
    );
  });
});

describe('DDL', () => {
  afterEach(() => Promise.all([twins.pool(), twins.plain].map((pool) => pool.query('drop table if exists fresh'))));
  const CREATE = [
    `create table fresh (k int, v varchar(9), w int)`,
    `insert into fresh values ($A, 'x', 1), ($B, 'X', 2)`,
  ];

  it('checks the rows that exist, and then holds', async () => {
    const codes = await same(
      ...CREATE,
      'create unique index fresh_lower on fresh (lower(v))',
      'alter table fresh add constraint fresh_v unique (v)',
      `insert into fresh values ($C, 'x')`,
      ...['begin', 'create unique index fresh_w on fresh (w)', `insert into fresh values ($C, 'y', 1)`, 'rollback'],
      `insert into fresh values ($C, 'y', 1)`,
      'alter table fresh drop constraint fresh_v',
      `insert into fresh values ($C, 'x')`,
    );
    expect(codes).toBe('23505 23505 23505');
  });

  it('follows renames, new types and drops', async () => {
    const codes = await same(
      ...CREATE,
      'create unique index fresh_v on fresh (v); create unique index fresh_w on fresh (w); select',
      'alter table fresh rename v to name; alter index fresh_v rename to fresh_name; select',
      `insert into fresh values ($C, 'x')`,
      'alter table fresh alter name type varchar(20)',
      `insert into fresh values ($C, 'X')`,
      `alter table fresh alter name type text using 'same'`,
      'alter table fresh alter w type bigint using w + 10',
      `insert into fresh values ($C, 'y', 11)`,
      `insert into fresh values ($C, 'y', 1)`,
      'drop index fresh_w',
      `insert into fresh values ($C, 'z', 11)`,
      'alter table fresh drop name',
      `insert into kinds (k, feeling) values ($A, 'sad')`,
      ...[
        'begin',
        `alter type mood rename value 'sad' to 'blue'`,
        `insert into kinds (k, feeling) values ($B, 'blue')`,
        'rollback',
      ],
    );
    expect(codes).toBe('23505 23505 23505 23505 23505');
    expect((await twins.onEachShard(`select from pg_trigger where tgrelid = 'fresh'::regclass`)).flat()).toHaveLength(
      3,
    );
  });

  it('builds and drops an index concurrently', async () => {
    const codes = await same(
      ...CREATE,
      'create unique index concurrently fresh_lower on fresh (lower(v))',
      'drop index if exists fresh_lower',
      'create unique index concurrently on fresh (v)',
      `insert into fresh values ($C, 'x')`,
      'drop index concurrently fresh_v_idx',
      `insert into fresh values ($C, 'x')`,
    );
    expect(codes).toBe('23505 23505');
  });
});
