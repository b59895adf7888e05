import { Random } from '../scatter/random';
import { reference, sharded } from '../support/yard';
import {
  bind,
  closePortal,
  closeStatement,
  COPY_DONE,
  copyData,
  copyFail,
  describePortal,
  describeStatement,
  execute,
  FLUSH,
  frame,
  int16,
  int32,
  int64,
  parse,
  query,
  run,
  SYNC,
} from './raw-connection';
import { useGateway } from './use-gateway';

const site = useGateway(
  `create type mood as enum ('sad', 'ok');
   create table t (k int, id int, v text, m mood, primary key (k, id));
   create table named (k text primary key, n int);
   create table r (id int primary key, name text);
   create table h (id int primary key, doubled int generated always as (id * 2) stored);
   create function wipe(key int) returns bigint language sql as 'with d as (delete from t where k = key returning 1) select count(*) from d';
   create function rows_of(key int, c refcursor) returns int language plpgsql as $$
     begin open c for select * from t where k = key order by id; return key; end $$`,
  [sharded('t', 'k'), sharded('named', 'k'), reference('r')],
  { onOneServer: true },
);
const { expectSame } = site;
const FILL = `truncate t, named, r, h; insert into t select k, id, 'v' || k, 'ok' from generate_series(1, 6) k, generate_series(1, 3) id`;
const ALL = query('select * from t order by k, id');
const [INT2, INT4, INT8, TEXT, VARCHAR, NUMERIC, FLOAT8, VOID] = [21, 23, 20, 25, 1043, 1700, 701, 2278];

/** Each step is sent once the one before has its answer. One that begins with a letter waits for that message. */
type Step = Buffer[] | [string, ...Buffer[]];

function talk(...steps: Step[]) {
  return async (connection) => {
    await connection.send(query(FILL));
    const heard = [];
    for (const [first, ...rest] of steps)
      heard.push(
        await (typeof first === 'string' ? connection.sendUntil(first, rest) : connection.send(first, ...rest)),
      );
    return [...heard, await connection.send(query('rollback'), ALL)];
  };
}

describe('a simple query gets the messages that one server sends', () => {
  test.each([
    '',
    '-- nothing',
    'select 1; ; select 2',
    'select k, count(*), min(m) from t group by k order by k',
    'select from t',
    'select from t where false',
    "select 'é😀', null, ''",
    "insert into t values (1, 9, 'a'), (5, 9, 'b'); update t set v = 'c' where id = 9; delete from t where id = 1",
    'update t set v = null where k = 5 and id = 2 returning *',
    "merge into t using (values (5, 1)) s (k, id) on t.k = s.k and t.id = s.id when matched then update set v = 'm'",
    "insert into r values (1, 'x') returning *",
    "delete from t; select 'é', nothing from t; select 3",
    'delete from t where k = 5; commit; delete from t; select 1 / 0',
    'delete from t where k = 5; begin; delete from t where k = 1',
    'begin; select 1 / 0; select 2',
    'delete from t; savepoint s',
    'select 1; selec 2',
    'select 1; vacuum t',
    'start transaction isolation level repeatable read; savepoint s; release s; end',
    'create table x as select * from t; select k into y from t; drop table x, y',
    'create table x (a int); alter table x add b int; create index on x (b); comment on table x is null; drop table x',
    'create view w as select * from t; grant select on w to public; revoke all on w from public; drop view w',
    'create materialized view w as select * from t; refresh materialized view w; drop materialized view w',
    'create materialized view w as select * from t with no data; drop materialized view w',
    'create table x as select * from t with no data; drop table x',
    'create role somebody; drop role somebody',
    'begin; lock t; set constraints all deferred; set local work_mem = 999; show work_mem; commit',
    'analyze t',
    "select rows_of(5, 'x'); select rows_of(1, 'y'); select count(*) from t; fetch x; fetch y; close x; fetch y",
    'vacuum t',
    'discard all',
    'listen x; notify y; unlisten *',
    "do $$ begin raise notice 'one'; raise warning 'two'; end $$",
    'prepare p (int) as select * from t where k = $1 order by id; execute p (5); deallocate p',
    'begin; declare c cursor for select * from t order by k, id; fetch 2 c; move 1 c; fetch c; close c; close all',
    "set timezone = 'Asia/Tokyo'; set datestyle = 'German'; set application_name = 'x'",
    "begin; set local timezone = 'Asia/Tokyo'; select count(*) from t",
    "select set_config('TimeZone', 'Asia/Tokyo', false)",
    "set timezone = 'Asia/Tokyo'; select 1 / 0",
  ])('%s', (sql) => expectSame(talk([query(sql)])));

  test('with statements that run in no transaction', () =>
    expectSame(talk([query('create index concurrently i on t (v)')], [query('drop index concurrently i')])));

  test('for text that is not UTF-8, which fails the transaction', () =>
    expectSame(
      talk([query('begin; delete from t')], [query(Buffer.from("select '\xff'", 'latin1'))], [query('commit')]),
    ));
});

describe('the extended protocol gets the messages that one server sends', () => {
  const ofKey = 'select * from t where k = $1 order by id';
  const s = { statement: 's' };
  test.each<[string, ...Step[]]>([
    ['for an unnamed statement', [run(ofKey, ['5']), SYNC], [run('select count(*) from t where id = $1', ['2']), SYNC]],
    ['for an empty one', [parse(''), describeStatement(), bind(), describePortal(), execute(), SYNC]],
    ['for one without columns', [run('select from t'), SYNC], [parse('select'), describeStatement(), SYNC]],
    ['for one without rows', [run('delete from t where k = $1', ['5']), SYNC], [run('set work_mem = 999'), SYNC]],
    ['for NULL', [run('select $1::int, $2::text', [null, '']), SYNC]],
    ['for two statements in one', [parse('select 1; select 2'), SYNC]],
    [
      'for a statement that is wrong',
      [parse('select nothing from t', [], 's'), SYNC],
      [bind([], s), SYNC],
      [parse('selec'), bind(), SYNC],
    ],
    [
      'for a name that is taken',
      [parse(ofKey, [], 's'), parse(ofKey, [], 's'), SYNC],
      [closeStatement('s'), closeStatement('s'), parse(ofKey, [], 's'), SYNC],
    ],
    ['for too few values', [parse(ofKey), bind(), SYNC], [parse(ofKey), bind(['1', '2']), SYNC]],
    [
      'for formats that do not add up',
      [parse(ofKey), bind(['1'], { formats: [0, 0] }), SYNC],
      [parse(ofKey), bind(['1'], { results: [1, 1] }), SYNC],
    ],
    ['for a value with a zero byte', [parse('select $1::text'), bind(['a\0']), SYNC]],
    [
      'for a named statement on each shard',
      [parse(ofKey, [], 's'), describeStatement('s'), SYNC],
      ...['1', '2', '3', '4', '5'].map((key) => [bind([key], s), execute(), SYNC]),
    ],
    [
      'for DEALLOCATE of one',
      [parse(ofKey, [], 's'), SYNC],
      [query('deallocate s')],
      [bind(['1'], s), SYNC],
      [query('deallocate s')],
    ],
    ['for DEALLOCATE ALL', [parse(ofKey, [], 's'), run('deallocate all'), SYNC], [bind(['1'], s), SYNC]],
    [
      'for a portal that is missing',
      [execute(), SYNC],
      [execute('p'), SYNC],
      [describePortal('p'), SYNC],
      [closePortal('p'), SYNC],
    ],
    ['for a portal that is run twice', [run(ofKey, ['5']), execute(), SYNC], [run('delete from t'), execute(), SYNC]],
    ['for a portal after its transaction', [parse(ofKey), bind(['5'], { portal: 'p' }), SYNC], [execute('p'), SYNC]],
    ['in a failed transaction', [query('begin; select 1 / 0')], [parse('select 1'), SYNC], [run('rollback'), SYNC]],
    [
      'for a temporary table',
      [query('create temp table x (a int)')],
      [parse('select * from x', [], 's'), describeStatement('s'), SYNC],
    ],
    [
      'for a table of the open transaction',
      [query('begin; alter table t add w int')],
      [
        parse('update t set w = $1 where k = 5 and id = 1 returning *', [], 's'),
        describeStatement('s'),
        bind(['7'], s),
        execute(),
        SYNC,
      ],
    ],
    [
      'for a write whose columns have changed, which does not run',
      [parse('delete from t where k = 5 returning *', [], 's'), SYNC],
      [query('alter table t add w int')],
      [bind([], s), execute(), SYNC],
      [query('alter table t drop w')],
    ],
    [
      'for a cursor that SQL has declared',
      [query('begin; declare c cursor for select * from t where k = 5 order by id')],
      [describePortal('c'), execute('c', 2), SYNC],
      [run('fetch 5 c'), SYNC],
    ],
  ])('%s', (_name, ...steps) => expectSame(talk(...steps)));

  const insert = (k, id) =>
    Buffer.concat([parse('insert into t (k, id) values ($1, $2)'), bind([`${k}`, `${id}`]), execute()]);
  test.each<[string, ...Step[]]>([
    ['commit together', [insert(1, 9), insert(5, 9), insert(3, 9), SYNC]],
    ['fail together', [insert(1, 9), insert(5, 9), insert(3, 1), insert(4, 9), SYNC]],
    ['fail together across a Flush', ['C', insert(5, 9), FLUSH], [insert(3, 1), SYNC]],
    ['are apart from those of the next', [insert(5, 9), SYNC, insert(3, 1), SYNC, insert(4, 9), SYNC]],
    ['become a block by BEGIN', [insert(5, 9), run('begin'), insert(3, 9), SYNC]],
    ['may begin with VACUUM', [run('vacuum t'), insert(5, 9), SYNC], [insert(5, 10), run('vacuum t'), SYNC]],
  ])('statements before one Sync %s', (_name, ...steps) => expectSame(talk(...steps)));

  test.each<[string, unknown[], number[]]>([
    ['select $1, $2, $3', ['1', '1', '1'], [INT8, NUMERIC, 0]],
    ['select row_to_json(x) from (select $1) x', ['1'], [INT8]],
    ['select $1 / 2, pg_typeof($2)', ['1', 'a'], [FLOAT8, VARCHAR]],
    ['select $2', ['1', 'b'], [INT4, TEXT]],
    ['select 1', ['1'], [INT4]],
    // As JDBC calls a function.
    ['select * from wipe($1, $2) as result', [null, '5'], [VOID, INT4]],
    ['select * from wipe($1, $2) as result', ['1', null], [INT4, VOID]],
    ['/* é */ select * from t where k = $1 and id > $2 order by id', [int16(5), '1.5'], [INT2, NUMERIC]],
    ['select * from t where k = $1 order by id limit $2', [int32(5), int64(2n)], []],
    ['select * from t order by k, id fetch first $1 rows only', [int32(4)], [INT4]],
    ['select count(*) from t where k = any($1)', [Buffer.concat([1, 0, INT4, 2, 1, 4, 1, 4, 5].map(int32))], []],
    ['select $1::int[]', [Buffer.concat([1, 1, INT4, 2, 0, 4, 1, -1].map(int32))], []],
    [
      'insert into t values ($1, $2, $3, $4), (1, 9, $3, $4)',
      [int64(5n), int32(9), Buffer.from('é'), Buffer.from('sad')],
      [INT8],
    ],
    ['insert into t (k, id) values ($1, 9)', [Buffer.concat([1, 0, 0, 0, 5].map(int16))], [NUMERIC]],
    ['insert into t (k, id) values ($1, 9)', ['4.6'], [NUMERIC]],
    ['insert into named values ($1, 1), ($2, 2) returning k', ['x', Buffer.from('y')], [VARCHAR, VARCHAR]],
    ['update t set v = $1::float8 where id = 1', [int64(0x3ff8n << 48n)], []],
    [
      'select $1::timestamptz, $2::timestamp, $3::date, $4::date',
      [int64(-1n), int64(2n ** 63n - 1n), int32(-1), int32(-800_000)],
      [],
    ],
    ['select $1::uuid, $2::bool, $3::bytea', [Buffer.alloc(16, 171), Buffer.from([1]), Buffer.from([0, 255])], []],
  ])('for typed and binary parameters: %s', (sql, values, types) =>
    expectSame(talk([parse(sql, types), describeStatement(), bind(values), describePortal(), execute(), SYNC])),
  );

  test('for a binary parameter of the wrong size', async () => {
    const sent = (await site.connect()).send(run(ofKey, [int64(5n)]), SYNC);
    expect(await sent).toContain('E ERROR 22P03');
  });
});

describe('a portal gives its rows in parts as on one server', () => {
  const reads = [
    'select * from t where k = 5 order by id',
    'select * from t order by k, id',
    'select n, repeat(v, 200) from t, generate_series(1, 600) n where k = 5 order by 1',
    'select n, repeat(v, 200) from t, generate_series(1, 100) n order by 1, 2',
    'update t set v = 1 returning v',
  ];
  const open = (sql, portal) => Buffer.concat([parse(sql), bind([], { portal }), describePortal(portal)]);
  test.each(reads)('outside a transaction: %s', (sql) =>
    expectSame(
      talk(
        [open(sql, ''), execute('', 1), SYNC],
        ['s', open(sql, ''), execute('', 3), FLUSH],
        [execute('', 5000), execute('', 1), SYNC],
      ),
    ),
  );
  test.each(reads)('beside other statements: %s', (sql) =>
    expectSame(
      talk(
        [query('begin'), open(sql, 'p'), execute('p', 1), open(sql, 'q'), execute('q', 1), SYNC],
        [query('delete from t where id = 3'), execute('p', 1), closePortal('q'), execute('p', 5000), SYNC],
        [open(sql, 'q'), execute('q', 1), SYNC, query('commit'), execute('q', 1), SYNC],
      ),
    ),
  );
  test('and works out no row of one shard before it is asked for', () =>
    expectSame(
      talk(
        [query('begin'), open('select 1 / (3 - n) from generate_series(1, 3) n', 'p'), execute('p', 2), SYNC],
        [execute('p', 2), SYNC],
      ),
    ));
});

describe('binary results are those of one server', () => {
  const same = (sql, results = [1], before = 'select') =>
    expectSame(talk([query(before)], [run(sql, [], { results }), SYNC]));
  test.each([
    `true, false, 1::int2, -1::int2, -2147483648, 9223372036854775807, 4294967295::oid, null::int`,
    `'é'::text, 'a'::char(3), 'b'::varchar, 'n'::name, 'c'::"char", '{"a": 1}'::json, '[1]'::jsonb, pg_sleep(0), m`,
    `0.1::float8, '-0'::float8, '-inf'::float8, 5e-324::float8, 7.038531e-26::float4, '\\x00ff5c'::bytea, md5(v)::uuid`,
    `0.0, 0.000, 1.10, -10000.00001, 0.00001234, 1e40, 'nan'::numeric, 'inf'::numeric, '-inf'::numeric, k / 7.0`,
    `date '1999-12-31', date '0001-02-28 BC', date '5874897-12-31', date 'infinity', date '-infinity'`,
    `timestamp '1969-01-01 00:00:00.5', timestamp '294276-12-31 23:59:59.999999', timestamp '4713-01-01 BC', timestamp '-infinity'`,
    `timestamptz '1850-06-01 12:00Z', timestamptz '2024-02-29 12:00:00.000001Z', timestamptz '0044-03-15 BC'`,
    `interval '-1 day 2:03:04.5', time '1:02', timetz '1:02+3', array[k, null], array[[v]], int4range(1, k), '::1'::inet, b'101'`,
  ])('%s', async (list) => {
    const settings = `set timezone = 'Asia/Kolkata'; set bytea_output = escape; set intervalstyle = sql_standard`;
    for (const before of ['select', settings]) await same(`select ${list} from t where id = 1 order by k`, [1], before);
  });

  test('for seeded numbers and times', () => {
    const random = new Random(Number(process.env.PGYARD_SEED ?? 1));
    const digits = (most) => random.several(1, most, () => random.pick([0, 0, 0, 0, 1, 9])).join('');
    const rows = random.several(300, 300, () => {
      const days = random.between(-2_400_000, random.pick([10_000, 100_000_000]));
      return `(${random.pick(['', '-'])}${digits(14)}.${digits(14)}, date '2000-01-01' + ${days}, ${random.fraction()})`;
    });
    const at = `d + part * interval '1 day'`;
    const list = `n, trunc(n), n::float8, d, ${at}, (${at})::timestamptz`;
    return same(`select ${list} from (values ${rows}) v (n, d, part)`, [1], `set timezone = 'America/St_Johns'`);
  });
  test('of a type of the open transaction', () =>
    expectSame(
      talk(
        [query(`begin; create type fresh as enum ('a')`)],
        [run(`select 'a'::fresh from t where k = 5`, [], { results: [1] }), SYNC],
      ),
    ));
  test('in some columns only', () => same('select k, id, v from t order by k, id', [1, 0, 1]));
  test('of a write', () => same('update t set v = 1 where k = 5 and id = 1 returning k, array[id]'));
  test('of many rows', () => same('select n, array[n] from t, generate_series(1, 2000) n order by n'));

  test.each([
    ['select', 'row(k)'],
    ['set extra_float_digits = 0', '0.1::float8'],
    ['set datestyle = German', 'now()'],
  ])('or else the statement does not run: %s; %s', async (before, column) => {
    const write = run(`delete from t returning ${column}`, [], { results: [1] });
    const [, refused, after] = await talk([query(before)], [write, SYNC])(await site.connect());
    expect(refused).toEqual(['1', 'E ERROR 0A000', 'Z I']);
    expect(after).toContain('C SELECT 18');
  });
});

describe('COPY gets the messages that one server sends', () => {
  const rows = [copyData('1\t9\ta\tok\n5\t'), copyData('9\t\\N\tsad\n')];
  test.each<[string, ...Step[]]>([
    ['from the client', ['G', query('copy t from stdin')], ['Z', ...rows, FLUSH, SYNC, COPY_DONE]],
    ['in the extended protocol', ['G', run('copy t from stdin'), SYNC], [...rows, COPY_DONE, SYNC]],
    [
      'among other statements',
      ['G', query('delete from t; copy t from stdin; select count(*) from t')],
      ['Z', ...rows, COPY_DONE],
    ],
    [
      'into other tables',
      ['G', query('copy h from stdin; copy r (id) from stdin')],
      ['G', copyData('1\n'), COPY_DONE],
      ['Z', copyData('1\n'), COPY_DONE],
    ],
    ['if the client gives up', ['G', query('copy t from stdin')], ['Z', ...rows, copyFail('no')]],
    [
      'with a bad row',
      ['G', query('copy t from stdin')],
      ['Z', ...rows, copyData('5\tx\ta\tok\n'), ...rows, COPY_DONE],
    ],
    ['into no table', [query('copy nothing from stdin')]],
    ['to the client', [query('copy (select * from t order by k, id) to stdout with (format csv, header)')]],
    ['to the client in binary', [query('copy (select k, v from t where k = 5 order by id) to stdout (format binary)')]],
    [
      'of no rows',
      [query('copy r to stdout'), query('copy named to stdout (format binary)'), run('copy h to stdout'), SYNC],
    ],
  ])('%s', (_name, ...steps) => expectSame(talk(...steps)));
});

describe('the settings of the startup packet', () => {
  const options = {
    options: '-c search_path=x,\\ public --work-mem=999 -cTimeZone=Asia/Tokyo',
    application_name: 'mine',
  };
  const read = query(
    `select distinct current_setting('work_mem'), current_setting('search_path'), current_setting('TimeZone') from t`,
  );
  test.each(['select', 'reset all', 'discard all', 'reset work_mem', 'set time zone default'])('hold after %s', (sql) =>
    expectSame(talk([read, query(`set work_mem = 77; set timezone = 'UTC'`)], [query(sql), read]), options),
  );

  test('are no other client’s', async () => {
    await (await site.connect(options)).send(read);
    await expectSame(talk([read]));
  });

  test('refuse the client if they are wrong', async () => {
    await expect(site.connect({ options: '-c work_mem=much' })).rejects.toMatchObject({ code: '22023' });
    await expect(site.connect({ options: '-x' })).rejects.toMatchObject({ code: '42601' });
  });
});

describe('what the gateway cannot do is an error, and the session goes on', () => {
  test.each([
    ['another encoding', query(`set client_encoding = 'LATIN1'`)],
    ['a binary cursor', query('declare c binary cursor for select 200; fetch c')],
    [
      'a cursor that functions have opened on two shards',
      query(`select rows_of(1, 'x'); select rows_of(5, 'x'); fetch x`),
    ],
    ['a function call', frame('F', int32(1), int16(0), int16(0), int16(0))],
    ['a refusal of the router', query('alter system set work_mem = 999')],
  ])('%s', async (_name, message) => {
    const connection = await site.connect();
    expect(await connection.send(message)).toContainEqual(expect.stringMatching(/^E ERROR 0A000/));
    expect(await connection.send(query(`select length('é'), 'é'`))).toContain('D 1|\\c3\\a9');
  });
});

test('notifications arrive while the client is idle, and wait for the end of its transaction', async () => {
  const [listener, sender] = [await site.connect(), await site.connect()];
  await listener.send(query('listen news'));
  await sender.send(query(`delete from t; notify news, 'one'`));
  expect(await listener.sendUntil('A', [])).toEqual(['A news\\00one']);
  await listener.send(query('begin'));
  await sender.send(query(`notify news, 'two'`));
  expect(await listener.send(query('select from t where k = 5'))).toEqual(['T', 'C SELECT 0', 'Z T']);
  expect(await listener.sendUntil('A', [query('commit')])).toEqual(
    expect.arrayContaining(['C COMMIT', 'A news\\00two']),
  );
});
