import { outcomeOf, useTwins } from '../support/twins';
import { sharded, withClient } from '../support/yard';

const twins = useTwins(
  `create type mood as enum ('sad', 'ok');
   create table t (k int, id int, amt numeric(6,2), name text collate "C", m mood, at timestamptz, primary key (k, id));
   create table u (id int primary key, t_id int); create index on u (t_id);
   create function noisy(n int) returns int stable language plpgsql as $$begin raise notice '%', n; return n; end$$`,
  [sharded('t', 'k'), sharded('u', 'id')],
  { onOneServer: true },
);

beforeEach(async () => {
  const seed = `truncate t, u;
    insert into t select i % 9, i, i / 4.0, 'n"' || i % 4, (array['sad', 'ok'])[i % 3]::mood, '2024-01-02'::timestamptz + i * interval '1.5 s'
      from generate_series(1, 30) i;
    insert into u select i, i % 30 from generate_series(1, 60) i`;
  await Promise.all([twins.plain.query(seed), twins.pool().query(seed)]);
});

/** Runs the statements on one client of each, and expects the same outcomes. Gives one server's. */
async function same(statements: (string | [string, unknown[]])[], config = {}) {
  const on = async (client) => {
    const outcomes = [];
    for (const statement of statements) outcomes.push(await outcomeOf(client, ...([statement].flat() as [string])));
    return outcomes;
  };
  const [ours, theirs] = await Promise.all([withClient(twins.pool(config), on), withClient(twins.plain as never, on)]);
  expect(ours).toEqual(theirs);
  return theirs;
}

describe('EXPLAIN over several shards', () => {
  const CORRELATED = 'select id, (select count(*) from u where t_id = t.id) from t where k = $1';
  const explain = async (options: string, text = CORRELATED, values: unknown[] = [5]) =>
    (await twins.pool().query(`explain ${options} ${text}`, values)).rows.map((row) => row['QUERY PLAN']);

  test("shows each step with each shard's plan", async () => {
    const [[{ Plan: root }]] = await explain('(format json)');
    expect(root).toMatchObject({ 'Node Type': 'Custom Scan', 'Plan Rows': expect.any(Number) });
    expect(root.Plans.map(({ Step }) => Step)).toEqual(['pgyard_rows_1', ...Array(3).fill('pgyard_rows_2'), 'finish']);
    expect(
      root.Plans.slice(1, 4)
        .map(({ Shard }) => Shard)
        .sort(),
    ).toEqual(['a', 'b', 'c']);
    expect(JSON.stringify(root.Plans[1].Plans)).toContain('"Relation Name":"u"');
  });

  test('counts the real rows under ANALYZE', async () => {
    const [[{ Plan: root, 'Execution Time': time }]] = await explain('(analyze, format json)', 'select * from t', []);
    expect([root['Actual Rows'], root.Plans.reduce((sum, step) => sum + step['Actual Rows'], 0)]).toEqual([30, 30]);
    expect(time).toBeGreaterThan(0);
  });

  test('prints text, XML and YAML as a server does', async () => {
    const lines = await explain('analyze verbose');
    expect(lines[0]).toMatch(
      /^Custom Scan \(pgyard\) {2}\(cost=0.00..[\d.]+ rows=\d+ width=\d+\) \(actual time=.* rows=3 loops=1\)$/,
    );
    expect(lines[2]).toMatch(/step\) {2}\(cost=[\d.]+ rows=\d+ width=\d+\) \(actual time=[\d.]+ rows=3 loops=1\)$/);
    expect(lines.slice(1).filter((line) => !line.startsWith('  '))).toEqual([expect.stringMatching(/^Execution Time/)]);
    expect((await explain('(costs 0)', '(select * from t)', [])).slice(2, 7)).toEqual([
      '  ->  Custom Scan (pgyard step)',
      '        Step: pgyard_rows_1',
      '        Shard: a',
      '        SQL: (select * from t)',
      '        ->  Seq Scan on t',
    ]);
    const [xml] = await explain('(format xml)', `select * from t where name < '&'`, []);
    expect(xml.match(/<Plan>\s*<Node-Type>Custom Scan/g)).toHaveLength(4);
    expect(xml).toContain(`name &lt; '&amp;'`);
    expect((await explain('(format yaml)'))[0]).toMatch(
      /^- Plan: \n {4}Node Type: "Custom Scan"\n[^]*\n {4}Plans: \n {6}- Node Type/,
    );
  });

  test.each(['text', 'json'])('runs a step twice under ANALYZE, as %s', async (format) => {
    const heard = await withClient(twins.pool(), async (client) => {
      const notices = [];
      client.on('notice', ({ message }) => notices.push(message));
      await client.query(`explain (analyze, format ${format}) select noisy(id) from t where id < 5`);
      return notices;
    });
    expect(heard.sort().join('')).toBe('11223344');
  });

  test('gives a generic plan unless its steps depend on parameters', async () => {
    const generic = (text: string) => outcomeOf(twins.pool(), `explain (generic_plan) ${text}`);
    const refused = { code: 'PGYARD_UNSUPPORTED', message: expect.stringContaining('no generic plan') };
    expect(await generic('select * from t where id = $1')).toEqual(refused);
    expect(await generic('update t set amt = (select count(*) from u where u.id > $1)')).toEqual(refused);
    expect(await generic('insert into t (k, id) values ($1, $2)')).toMatchObject({ command: 'EXPLAIN' });
    for (const text of [CORRELATED.replace('$1', '5'), 'update t set amt = $1', 'select * from t where k = $1'])
      expect(await generic(text)).toMatchObject({ command: 'EXPLAIN' });
    await same(['explain (generic_plan, analyze) delete from t', 'select count(*) from t']);
  });

  test('shows the reads of a write that runs in steps', async () => {
    const text = 'update t set amt = (select count(*) from u where t_id = t.id) where k = $1';
    const [[{ Plan: root }]] = await explain('(analyze, format json)', text);
    expect(new Set(root.Plans.map(({ Step }) => Step))).toEqual(
      new Set(['read 1: pgyard_rows_1', 'read 1: pgyard_rows_2', 'read 1: finish', 'write']),
    );
    expect(root['Actual Rows']).toBe(3);
  });

  test('runs a write only under ANALYZE, and once', async () => {
    const sum = 'select sum(amt) from t';
    const raise = 'update t set amt = amt + 1';
    await Promise.all([twins.plain.query(raise), explain('', raise, []), explain('(analyze, timing)', raise, [])]);
    await same([sum, 'explain (format csv) select * from t', 'explain (wal) select * from t', 'explain table missing']);
    await withClient(twins.pool(), (client) => client.query(`begin; explain analyze delete from t; rollback`));
    await same([sum]);
  });
});

describe('a cursor over several shards', () => {
  test('is fetched, moved and closed as on one server', async () => {
    const outcomes = await same([
      'begin',
      'insert into t (k, id) values (5, 0)',
      ['declare "for" scroll cursor for select *, t as whole from t where id < $1 order by id', [20]],
      'delete from t',
      ...['fetch 3', 'move 2 in', 'fetch next from', 'fetch backward 2 from', 'fetch all from', 'close', 'fetch'].map(
        (command) => `${command} "for"`,
      ),
      'rollback',
      'declare early cursor for select * from t',
      'declare held cursor with hold for select name, count(*) from t group by 1 order by 1',
      'fetch all from held',
      'close all',
    ]);
    expect(outcomes[4].rows).toHaveLength(3);
  });

  test('cannot take the name of a cursor that is open on another shard, but of one that has ended', async () => {
    const declare = (where: string, hold = '') =>
      `declare c cursor ${hold} for select id from t where ${where} order by id`;
    const others = ['true', ...[1, 2, 3, 4, 5].map((k) => `k = ${k}`)];
    const outcomes = await same([
      ...others.flatMap((where) => ['begin', declare('k = 5'), declare(where), 'rollback']),
      ...others.flatMap((where) => ['begin', declare(where), 'fetch c', 'commit']),
      ...[declare('k = 5', 'with hold'), ...others.map((where) => declare(where, 'with hold')), 'fetch c', 'close c'],
    ]);
    expect(outcomes.filter(({ code }) => code === '42P03')).toHaveLength(2 * others.length);
  });

  test('keeps its values under settings that print them inexactly, also in a read-only transaction', async () => {
    const query = 'select id::float8 / 7 as f, at from t order by id';
    const outcomes = await same([
      'begin read only',
      'set local extra_float_digits = -10',
      `declare c cursor for ${query}`,
      'set local extra_float_digits = 3',
      'fetch 2 c',
      'commit',
    ]);
    expect(outcomes[4].rows[0].f).toBe(1 / 7);
  });

  test.each([
    'declare c cursor for select * from t for update',
    'set local array_nulls = off; declare c cursor for select * from t',
  ])('is refused: %s', async (text) => {
    expect(await outcomeOf(twins.pool(), text)).toMatchObject({ code: 'PGYARD_UNSUPPORTED' });
  });
});

describe('a materialized view of sharded tables', () => {
  const TOTALS = `select name, max(m) as m, sum(amt)::numeric(8,1) as total, max(at), count(u.id) as n, '{"a":  1}'::json as j
    from t left join u on u.t_id = t.id group by 1`;
  const COLUMNS = `select attname, format_type(atttypid, atttypmod), attcollation from pg_attribute
    where attrelid = 'mv'::regclass and attnum > 0 order by attnum`;
  const ROWS = 'select * from mv order by 1';
  afterEach(() => same(['drop materialized view if exists mv']));

  test("has one server's columns and rows, until and after a refresh", async () => {
    const outcomes = await same([
      `create materialized view mv (label) as ${TOTALS} with data;`,
      'create unique index on mv (label)',
      ...[COLUMNS, ROWS, 'update t set amt = amt * 2', ROWS, 'refresh materialized view mv', ROWS],
      ...['begin', 'delete from t where id > 2', 'refresh materialized view mv', ROWS, 'rollback', ROWS],
      ...['refresh materialized view mv with no data', ROWS, 'drop table u'],
      'create materialized view if not exists mv as select * from t',
    ]);
    expect(outcomes[3].rows).toHaveLength(4);
  });

  test('holds the NULLs that an outer join makes of a NOT NULL domain', async () => {
    const outcomes = await same([
      'create domain required as int not null',
      'create materialized view mv as select t.id, n from t left join (select id::required n from u offset 0) u on n = t.id * 9',
      ...[COLUMNS, ROWS, 'drop domain required cascade'],
    ]);
    expect(outcomes[3].rows.some((row) => Object.values(row).includes(null))).toBe(true);
  });

  test('is filled later, and refreshed concurrently', async () => {
    const outcomes = await same([
      ...['create materialized view mv as select id, amt from t with no data', 'create unique index on mv (id)', ROWS],
      ...[
        'refresh materialized view mv',
        'delete from t where k = 5',
        'refresh materialized view concurrently mv',
        ROWS,
      ],
    ]);
    expect(outcomes.at(-1).rows).toHaveLength(27);
  });

  test('is refreshed with the rights of its owner', async () => {
    await twins.plain.query('create role reporter');
    const outcomes = await same(
      [
        'grant select on t to reporter; alter table t enable row level security; create policy few on t using (id < 9)',
        ...['create materialized view mv as select id from t', 'alter materialized view mv owner to reporter'],
        ...['begin', 'refresh materialized view mv', ROWS, 'select count(*) from t', 'commit'],
        'alter table t disable row level security',
      ].flatMap((text) => text.split('; ')),
    );
    expect(outcomes[7].rows).toHaveLength(8);
  });

  test('is not refreshed by a role that does not own it', async () => {
    const outcomes = await same([
      'create materialized view mv as select id from t',
      'begin',
      'set local role pg_monitor',
      'refresh materialized view mv',
      'rollback',
    ]);
    expect(outcomes[3].code).toBe('42501');
  });

  test("never holds the home shard's rows alone", async () => {
    const home = twins.cluster.node('a');
    await same(['create materialized view mv as select id from t']);
    await expect(home.query('refresh materialized view mv')).rejects.toThrow('pgyard.refresh_through_the_pool');
  });

  test('that dates from before sharding gets all rows, and keeps its indexes, grants and comments', async () => {
    const made = `create materialized view mv ("the id") with (fillfactor = 70) as select id, name from t;
      create unique index by_id on mv ("the id"); comment on materialized view mv is 'it''s; mine';
      comment on column mv.name is 'a name'; comment on index by_id is 'an index';
      grant select on mv to public; grant select on mv to pg_monitor with grant option; create view above as table mv`;
    await Promise.all([twins.plain.query(made), twins.cluster.node('a').query(made)]);
    expect(await outcomeOf(twins.pool(), 'refresh materialized view mv')).toMatchObject({
      code: 'PGYARD_UNSUPPORTED',
      message: expect.stringContaining('on view above depends on it'),
    });
    const outcomes = await same([
      ...['drop view above', 'alter default privileges grant all on tables to pg_read_all_stats'],
      ...['refresh materialized view concurrently mv', ROWS, COLUMNS, 'delete from t where k = 5'],
      ...['refresh materialized view concurrently mv', ROWS],
      `select reloptions, array(select unnest(relacl)::text order by 1), obj_description(oid), col_description(oid, 2)
        from pg_class where relname in ('mv', 'by_id') order by relname`,
    ]);
    expect(outcomes[3].rows).toHaveLength(30);
  });
});
