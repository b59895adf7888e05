import { waitFor } from '@pgyard/sandbox';
import { installTriggersAndSequences } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { outcomeOf, useTwins } from '../support/twins';
import { reference, sharded, tenantOn, withClient } from '../support/yard';

const trigger = (name, when, body, declare = '') => `
  create function ${name}() returns trigger language plpgsql as $$ declare ${declare} begin ${body}; return null; end $$;
  create trigger ${name} after ${when} execute function ${name}();`;
const routine = (signature, body, declare = '') =>
  `create function ${signature} language plpgsql as $$ declare ${declare} begin ${body}; end $$;`;

const SHARDED = ['t', 'u', 'told', 'audited', 'own', 'logged', 'parent', 'child'];
const twins = useTwins(
  `create table t (k int, v int); create table u (k int, v int); create table r (id int primary key, v int);
   create table setting (v int); create schema elsewhere; create table elsewhere.t (k int, v int);
   create function total(k int) returns bigint language sql stable as 'select sum(v) from t where t.k = total.k';
   create function shadowed(k int) returns bigint language sql stable as 'select sum(v) from t where k = k';
   create function standard(a int) returns bigint return (select sum(v) from t where k = a);
   create function listed(ks int[]) returns bigint language sql as 'select sum(v) from t where k = any(ks)';
   create function pathed(a int) returns bigint language sql set search_path = elsewhere as 'select count(*) from t where k = a';
   create function twice(a int) returns bigint language sql as 'select sum(v) from t where k = a';
   create function twice(a int, b int) returns bigint language sql as 'select sum(v) from t where k = b';
   create procedure raise_to(a int, n int) language sql as 'update t set v = n where k = a';
   ${routine('nested(n int, a int default 0) returns bigint', 'select * into one from t where k = copy; one.v := 0; return n + total(copy)', 'copy int := a; one t%rowtype;')}
   ${routine('reassigned(a int, b int) returns bigint', 'a := b; return total(a)')}
   ${routine('selected(a int, b int) returns bigint', 'select b into a; return total(a)')}
   ${routine('looped(a int, b int) returns bigint', 'foreach a in array array[b] loop end loop; return total(a)')}
   ${routine('put(a int, n int) returns void', `insert into u values (a, n); perform pg_notify('news', 'put ' || a)`)}
   create procedure tell_and_commit(a int) language plpgsql as $$ begin perform put(a, 1); commit; end $$;
   ${routine('with_setting(a int) returns bigint', 'return total(a) + (select count(*) from setting)')}
   ${routine('run(command text) returns text', 'execute command into answer; return answer', 'answer text;')}
   ${routine('perform(command text) returns void', 'execute command')}
   ${routine('swallow(command text) returns void', `execute command; raise 'undo'; exception when others then null`)}

   create table told (k int, v text);
   ${trigger('tell', 'insert or update on told for each row', `perform pg_notify('news', new.v); if new.v = 'caught' then begin notify news, 'undone'; raise 'undo'; exception when others then null; end; end if`)}
   ${trigger('tell_once', 'delete or truncate on told', 'NOTIFY News')}
   create table parent (k int primary key); create table child (k int references parent on delete cascade);
   create function orphaned() returns trigger language plpgsql as $$ begin perform pg_catalog.pg_notify('news', 'gone ' || old.k); return null; end $$;
   create constraint trigger orphaned after delete on child initially deferred for each row execute function orphaned();

   create table audited (k int, v text);
   create table audit (id serial primary key, op text, was jsonb, note text check (note <> 'bad'), f float8, day date,
     size int generated always as (length(note)) stored);
   ${trigger('audit', 'insert or update or delete on audited for each row', `insert into audit (op, was, note, f, day) values (tg_op, to_jsonb(old), new.v, pi(), '2020-01-02')`)}
   create table own (k int, v int, unique (k, v)); create table logged (k int)`,
  [...SHARDED.map((name) => sharded(name, 'k')), reference('r')],
);
const on = { A: 0, B: 0, C: 0 };
const filled = (text) => text.replace(/\$([ABC])/g, (_, name) => on[name]);

beforeEach(async () => {
  for (const name of ['A', 'B', 'C']) on[name] = tenantOn(twins.map, name.toLowerCase());
  const empty = `truncate ${SHARDED.join()}, audit; drop function if exists f cascade`;
  await Promise.all([twins.onEachShard(empty), twins.plain.query(empty)]);
  for (const db of [twins.plain, twins.cluster.node('a')]) await db.query('alter sequence audit_id_seq restart');
  await twins.plain.query(filled('insert into t values ($A, 1), ($B, 20), ($C, 300)'));
  for (const [name, v] of Object.entries({ A: 1, B: 20, C: 300 }))
    await twins.cluster.node(name.toLowerCase()).query('insert into t values ($1, $2)', [on[name], v]);
});

/** Of a script, only the code of its error. */
const outcome = (db, text) =>
  text.includes(';')
    ? db.query(filled(text)).then(
        () => ({}),
        ({ code }) => ({ code }),
      )
    : outcomeOf(db, filled(text));

/** Runs the statements on one client of a new pool, and on one server. */
async function expectSame(...texts) {
  const run = (db) =>
    withClient(db, async (client) => {
      const outcomes = [];
      for (const text of texts) outcomes.push([text, await outcome(client, text)]);
      return outcomes;
    });
  expect(await run(twins.pool())).toEqual(await run(twins.plain));
}
const refusalOf = async (text) => (await outcome(twins.pool(), text)).code;

describe('a function of sharded tables', () => {
  test('goes to the shard of its key argument', async () => {
    await expectSame(
      'select total($B), standard($B)',
      'select * from total(k => $C)',
      'select listed(array[$B])',
      'select nested(a => $C, n => 1)',
      'select twice($B), twice($C, $B)',
      'select with_setting($A)',
      'select k, total(k) from t order by k',
      'select total(k) from t where k = $C',
      'select sum(total(k)) from t',
      'begin',
      'call raise_to($B, 7)',
      'select put($C, 8)',
      'update u set v = total(k)',
      'commit',
      'select * from t union all select * from u order by 1, 2',
    );
    expect((await twins.pool().query('select total($1)', [on.C])).rows).toEqual([{ total: '300' }]);
  });

  test('is refused where the call does not show one shard', async () => {
    const pool = twins.pool();
    for (const call of [
      ...['shadowed($B)', 'reassigned($B, $C)', 'selected($B, $C)', 'looped($B, $C)', 'total($B + 0)'],
      ...['total($B), total($C)', 'listed(array[$B, $C])', 'with_setting($B)', 'put($B + 0, 1)'],
      ...['total(v) from t', 'total($B) from t', 'total($B) from t where k = $C'],
      'total(t.k) from t join u on u.v = t.v',
      'put(k, 1) from t order by k limit 1',
    ]) {
      expect([call, (await outcomeOf(pool, filled(`select ${call}`))).code]).toEqual([call, 'PGYARD_KEY_REQUIRED']);
    }
  });

  test('is never called on the finishing server', async () => {
    const text = 'select total(k), row(k, v) from t order by 2';
    expect(await outcomeOf(twins.pool(), text)).toMatchObject({ code: 'PGYARD_SCATTER_SYNTAX' });
  });

  test('keeps to the key that it shows when it is declared local', async () => {
    const pool = twins.pool({
      functions: { total: 'local', raise_to: 'local', shadowed: 'local', with_setting: 'local' },
    });
    for (const text of [
      'call raise_to($B, 7)',
      'select total($B)',
      'select total(k) from t order by k',
      'table t order by k',
    ])
      expect(await outcome(pool, text)).toEqual(await outcome(twins.plain, text));
    expect(await outcome(pool, 'select with_setting($B)')).toMatchObject({ rowCount: 1 });
    for (const call of [
      'total($B), total($C)',
      'total(k), row_number() over () from t',
      'shadowed(k), row_number() over () from t',
    ]) {
      const error = await pool.query(filled(`select ${call}`)).catch((error) => error);
      expect([call, error.code, error.hint]).toEqual([
        call,
        'PGYARD_KEY_REQUIRED',
        expect.not.stringContaining('local'),
      ]);
    }
  });

  test('that has side effects is not called for rows that the answer leaves out', async () => {
    const pool = twins.pool({ functions: { put: 'local' } });
    for (const [text, code] of [
      ['select put(k, 1) from t order by k limit 1', 'PGYARD_KEY_REQUIRED'],
      ['select exists (select put(k, 1) from t)', 'PGYARD_KEY_REQUIRED'],
      ['begin; declare c cursor for select put(k, 1) from t order by k; fetch c; commit', 'PGYARD_UNSUPPORTED'],
    ]) {
      const refused = await withClient(pool, (client) => outcome(client, text).finally(() => client.query('rollback')));
      expect([text, refused.code]).toEqual([text, code]);
    }
    expect(await outcome(pool, 'select put(k, 1) from t order by k')).toMatchObject({ rowCount: 3 });
    expect((await pool.query('table u')).rowCount).toBe(3);
  });

  test('with its own search_path is not taken to mean the caller’s table', () => expectSame('select pathed($B)'));
});

describe('a function that builds SQL', () => {
  test('is refused if it opens a cursor, whose rows are read after the check', async () => {
    await twins
      .pool()
      .query(routine('f(command text) returns refcursor', 'open c for execute command; return c', 'c refcursor;'));
    expect(await refusalOf(`begin; select count(*) from t; select f('table t')`)).toBe('PGYARD_KEY_REQUIRED');
  });

  test('runs on the home shard, also in a transaction that has used sharded tables there', () =>
    expectSame(
      `select perform('create table made (n int); insert into made values (4)')`,
      'begin',
      'update t set v = 2',
      `select run('select n + (select count(*) from r) from made')`,
      'savepoint s',
      `select run('select 1 / 0')`,
      'rollback to s',
      'commit',
      'select sum(v) from t, made',
      `select perform('drop table made')`,
    ));

  test('may be a DO block, or be called by one', () =>
    expectSame(
      `do $$ begin execute format('lock table %I', 'setting'); perform perform('insert into setting values (6)'); end $$`,
      'delete from setting returning v',
    ));

  test.each([
    [`do $$ begin execute format('delete from %I', 't'); end $$`, 'PGYARD_KEY_REQUIRED'],
    [`do $$ begin execute format('insert into %I values (1, 1)', 'r'); end $$`, 'PGYARD_UNSUPPORTED'],
    [`select run('select count(*) from t')`, 'PGYARD_KEY_REQUIRED'],
    [`begin; select from t; select run('select count(*) from t')`, 'PGYARD_KEY_REQUIRED'],
    [`select swallow('select count(*) from t')`, 'PGYARD_KEY_REQUIRED'],
    [`select run('select 1 / count(*) from t where k = $B')`, 'PGYARD_KEY_REQUIRED'],
    [`select perform('alter table t add w int')`, 'PGYARD_KEY_REQUIRED'],
    [`select perform('insert into setting values (1); delete from t')`, 'PGYARD_KEY_REQUIRED'],
    [`select perform('insert into r values (1, 1)')`, 'PGYARD_UNSUPPORTED'],
    [`select perform('create function f() returns int return 1')`, 'PGYARD_UNSUPPORTED'],
  ])('%s is refused, and leaves nothing', async (text, code) => {
    expect(await refusalOf(text)).toBe(code);
    await expectSame('select *, (select count(*) from r) r, (select count(*) from setting) s from t order by k');
  });
});

test('an INSERT in a temporary function that catches its duplicate goes to its shard', async () => {
  const script = filled(`create or replace function pg_temp.attempt(out made own, out problem text) returns record as $$
    begin insert into own (k, v) values ($B, 1) returning * into made;
    exception when unique_violation then get stacked diagnostics problem = pg_exception_detail; end $$ language plpgsql;
    select (attempt.made).k, (attempt.made).v, attempt.problem from pg_temp.attempt(); drop function if exists pg_temp.attempt()`);
  const run = (db) =>
    withClient(db, async (client) => {
      await client.query('begin');
      const results = [await client.query(script), await client.query(script), await client.query('commit')];
      return [results.flat().map(({ command, rows }) => [command, rows]), await outcomeOf(client, 'table own')];
    });
  expect(await run(twins.pool())).toEqual(await run(twins.plain));
});

test('a new pool can lock a table whose definition it has yet to read', () =>
  expectSame('begin', 'lock table audit', 'select * from audit', 'commit'));

describe('a setting that a statement over several shards changes', () => {
  const SHOW = `select k, current_setting('app.x', true) from t order by k`;
  const SETTERS = [
    ...['1', '20', '300', '-1'].map((v) => `select set_config('app.x', k::text, $L) from t where v = ${v}`),
    `select set_config('app.x', v::text, $L) from t order by v desc limit 1`,
    `select set_config('app.x', v::text, $L) from t order by v`,
    `select set_config('app.x', (select max(v)::text from t), $L)`,
    `select set_config('app.x', '5', $L), count(*) from t`,
    `select set_config('app.x', '5', $L) from t where v = 300`,
    `select f(v, $L) from t order by v desc limit 1`,
    `select v from t where case when v = 300 then f(v, $L) = '300' end`,
    `insert into u select k, set_config('app.x', k::text, $L)::int from t where v = 20`,
    `update t set v = v where v = 300 returning set_config('app.x', k::text, $L)`,
  ];
  beforeEach(async () => {
    const sql = routine('f(n int, is_local bool) returns text', `return set_config('app.x', n::text, is_local)`);
    await Promise.all([twins.onEachShard(sql), twins.plain.query(sql)]);
  });

  test.each(SETTERS)('follows the client: %s', (text) => {
    const [lasting, local] = [text.replace('$L', 'false'), text.replace('$L', 'true')];
    // One shard's row then sets the value that the setting already has.
    const start = `set app.x = '300'`;
    return expectSame(
      ...[start, lasting, SHOW, start, local, SHOW],
      ...['begin', local, SHOW, 'commit', SHOW],
      ...['begin', lasting, SHOW, 'rollback', SHOW],
      ...[`set app.x = '0'`, 'begin', lasting, SHOW, 'commit', SHOW],
    );
  });

  test('keeps its last value when another shard may have changed it later', () => {
    const set = (name, value, key) => `select set_config('${name}', '${value}', false) from t where k = ${key}`;
    return expectSame(
      ...['begin', set('app.x', 1, '$B'), set('app.x', 2, '$C'), set('app.y', 3, '$B'), 'commit', SHOW],
      ...['begin', set('app.x', 4, '$B'), set('app.x', 5, '$C and v < 0'), 'commit', SHOW],
      ...['begin', set('app.x', 6, '$B'), 'savepoint s', set('app.x', 7, '$C'), 'rollback to s', 'commit', SHOW],
      ...['begin', set('app.x', 8, '$B'), set('app.x', 6, '$C'), 'commit', SHOW],
      ...['begin', set('app.x', 9, '$B'), 'rollback', SHOW],
    );
  });

  test('is refused where the rest of the statement may count on a value from its rows', async () => {
    const text = `with s as (select set_config('app.x', k::text, true) from t where v = 20) select * from s, u`;
    expect(await refusalOf(text)).toBe('PGYARD_UNSUPPORTED');
    const view = `begin; create view s as select v, set_config('app.x', k::text, true) from t`;
    expect(await outcome(twins.pool(), `${view}; rollback`)).toEqual({});
    expect(await refusalOf(`${view}; select * from s where v = 20; rollback`)).toBe('PGYARD_UNSUPPORTED');
  });

  const SET = `set_config('app.x', '20', true)`;
  const READ = `current_setting('app.x')::int`;

  test.each([
    `with s as (select ${SET}) select k from s, t where v = ${READ} order by k`,
    `select k from t where (select ${SET}) is not null and v = ${READ} order by k`,
    `select k from t where case when ${SET} is not null then v = ${READ} end order by k`,
    `select ${SET}, (select sum(k) from t where v = ${READ})`,
    `select set_config('app.x', v::text, true), ${READ} from t where v = 300`,
  ])('is seen by the rest of the statement: %s', (text) =>
    expectSame(`set app.x = '1'`, text, 'begin', text, SHOW, 'rollback'),
  );

  test.each([
    `with s as (select ${SET}) select distinct v from s, t`,
    `select ${SET}, (select min(v) from t)`,
    `with own as (select v from t) select ${SET}, (select min(v) from own)`,
    `with s as (select set_config('timezone', 'Asia/Tokyo', true)) select k from s, u where to_timestamp(v)::text > '1'`,
    `insert into u values ($B, ${SET}::int), ($C, default)`,
    `insert into u (k) select set_config('app.x', k::text, true)::int from logged`,
    `declare c cursor for select set_config('app.x', v::text, true) from u`,
  ])('is refused where a policy, a default or a cast would miss it, or it would come too soon: %s', (text) =>
    withClient(twins.pool(), async (client) => {
      await client.query(`begin; set local app.x = '1'; alter table u alter v set default ${READ};
        alter table t enable row level security; create policy own on t using (v = ${READ})`);
      const { code } = await outcome(client, text);
      await client.query('rollback');
      expect(code).toBe('PGYARD_UNSUPPORTED');
    }),
  );

  test('is not taken from a row that the LIMIT leaves out, by a function of that row', async () => {
    const sql = `create function adopt(a int) returns text language sql as $$ select set_config('app.x', v::text, false) from t where k = a $$`;
    await twins.onEachShard(sql);
    expect(await refusalOf('select adopt(k) from t order by k limit 1')).toBe('PGYARD_KEY_REQUIRED');
  });

  test('is refused if the shards change different settings', async () => {
    const text = `select case v when 20 then set_config('app.x', 'b', false) when 300 then set_config('app.y', 'c', false) end from t`;
    await withClient(twins.pool(), async (client) => {
      expect((await outcome(client, text)).code).toBe('PGYARD_UNSUPPORTED');
      expect((await client.query(`select from t where current_setting('app.x', true) = 'b'`)).rowCount).toBe(0);
    });
  });
});

test('settings whose names are computed follow the client', () => {
  const set = (local) =>
    `select set_config('app.' || key, value, ${local}) from json_each_text('{"x": "${local}", "y": "2"}')`;
  const show = `select current_setting('app.x'), current_setting('app.y') y from t where k = $B`;
  return expectSame(
    set(false),
    show,
    'begin',
    show,
    set(true),
    show,
    'select sum(v) from t',
    'commit',
    show,
    'reset all',
  );
});

describe('notifications', () => {
  async function heard(db, texts) {
    return withClient(db, async (listener) => {
      const payloads = [];
      listener.on('notification', ({ payload }) => payloads.push(payload));
      await listener.query('listen news');
      const outcomes = await withClient(db, async (client) => {
        const codes = [];
        for (const text of texts) codes.push((await outcome(client, text)).code);
        await client.query(`rollback; notify news, 'end'`);
        return codes;
      });
      await waitFor(() => payloads.includes('end'), 'the last notification');
      await listener.query('unlisten news');
      listener.removeAllListeners('notification');
      return { outcomes, payloads: payloads.sort() };
    });
  }
  const expectHeard = async (...texts) =>
    expect(await heard(twins.pool(), texts)).toEqual(await heard(twins.plain, texts));

  test('from any shard are heard once', () =>
    expectHeard(
      `insert into told values ($B, 'one')`,
      `insert into told values ($A, 'a'), ($B, 'b'), ($C, 'c'), ($C, null)`,
      `update told set v = 'same'`,
      `insert into told values ($B, repeat('x', 8000))`,
      'delete from told',
      'truncate told',
      'select put($C, 1)',
      'insert into parent values ($B), ($C); insert into child values ($B), ($C)',
      'delete from parent where k = $B',
      'begin; delete from parent; commit',
    ));

  test('are refused in a procedure that commits', async () => {
    expect(await outcomeOf(twins.pool(), filled('call tell_and_commit($B)'))).toMatchObject({
      code: 'PGYARD_UNSUPPORTED',
    });
  });

  test('are never heard after a rollback', () =>
    expectHeard(
      `begin; insert into told values ($B, 'rolled back'); rollback`,
      `begin; savepoint s; insert into told values ($B, 'undone'); rollback to s; insert into told values ($B, 'kept'); commit`,
      `insert into told values ($C, 'caught')`,
      `insert into told values ($B, 'failed'); select 1 / 0`,
    ));

  test('come from a function that was made through the pool', () =>
    expectHeard(
      trigger('f', 'insert on logged for each row', `perform 1 where false; notify "news", 'it''s'; assert not found`),
      'insert into logged values ($B), ($C)',
    ));

  test('come from a table whose name a trigger computes', () =>
    expectHeard(
      trigger(
        'f',
        'insert on logged for each row',
        `execute format('insert into %I values ($1, $2)', reverse('dlot')) using new.k, 'far'`,
      ),
      'insert into logged values ($B)',
    ));

  test('that cannot be caught are refused', async () => {
    await twins.pool().query(trigger('f', 'insert on logged for each row', `execute 'notify ' || 'news'`));
    expect(await refusalOf('insert into logged values ($B)')).toBe('PGYARD_UNSUPPORTED');
  });

  test('name the command that a shard lacks', async () => {
    await twins.onEachShard(trigger('f', 'insert on logged for each row', 'notify news'));
    const insert = () => twins.pool().query('insert into logged values ($1)', [on.B]);
    await expect(insert()).rejects.toMatchObject({ hint: expect.stringContaining('pgyard init') });
    const db = new pg.Client(twins.cluster.node('b').options);
    await db.connect();
    await db.query('begin');
    await installTriggersAndSequences(db, twins.map, 'b');
    await db.query('commit');
    await db.end();
    await insert();
  });
});

describe('rows that a trigger adds to an unlisted table', () => {
  test('end up on the home shard, with the write or not at all', async () => {
    await expectSame(
      `set datestyle = 'SQL, DMY'; set extra_float_digits = -5`,
      `insert into audited values ($B, E'a "quoted", \\\\ (text)'), ($B, ''), ($B, null)`,
      `insert into audited values ($A, 'home')`,
      'reset all',
      'begin',
      `update audited set v = 'new' where k = $B and v = ''`,
      'select * from audit order by id',
      `savepoint s; delete from audited; rollback to s`,
      'commit',
      `insert into audited values ($C, 'good'), ($B, 'bad')`,
      `insert into audited values ($C, 'c'), ($A, 'a')`,
      'delete from audited where k = $C',
      'select op, was, note from audit order by 1, 2, 3',
      'select * from audited order by 1, 2',
    );
    expect((await twins.onEachShard('select from audit')).map((rows) => rows.length)).toEqual([8, 0, 0]);
  });

  test('are kept under an exception handler, once the function is declared', async () => {
    const pool = twins.pool({ functions: { f: 'local' } });
    const body = 'begin insert into audit (op) values (tg_op); exception when others then null; end';
    await pool.query(trigger('f', 'insert on logged for each row', body));
    await pool.query(filled('insert into logged values ($A), ($B), ($C)'));
    expect((await twins.cluster.node('a').query('select op from audit')).rows).toHaveLength(3);
  });

  test.each([
    ['insert on logged', 'insert into setting values (1)'],
    ['insert on logged for each row', 'insert into setting select count(*) from setting'],
    ['insert on logged for each row', 'insert into setting values (1) on conflict do nothing'],
    ['insert on logged for each row', 'insert into setting values (1); assert found'],
  ])('are refused where that would differ: %s, %s', async (when, body) => {
    await twins.pool().query(trigger('f', when, body));
    expect(await refusalOf('insert into logged values ($B)')).toBe('PGYARD_TRIGGER_REACH');
  });

  test.each([
    ['for each row', 'perform from setting', ['reference table', 'never reaches']],
    ['for each row', 'update setting set v = v + 1', ['only add rows', 'never reaches']],
    ['for each statement', 'insert into setting values (1)', ['only add rows', 'never reaches']],
    ['for each row', 'insert into setting values (1); assert found', ['only add rows', 'no outcome']],
  ])('are refused with the way out that fits: %s, %s', async (level, body, ways) => {
    const pool = twins.pool();
    await pool.query(trigger('f', `insert on logged ${level}`, body));
    const { hint } = await pool.query(filled('insert into logged values ($B)')).catch((error) => error);
    expect(hint.match(/reference table|only add rows|never reaches|no outcome/g)).toEqual(ways);
  });
});
