import { waitFor } from '@pgyard/sandbox';
import { MAX_PREPARED_STATEMENTS } from '../../packages/router/src/executors/prepared/prepared-statement-cache';
import { MODES, useYard, withClient, withReplayPaused } from '../support/yard';

describe.each(MODES)('multiplex, with %s', (mode) => {
  const yard = useYard(mode, { schema: 'create table shape (x int); insert into shape values (1)' });
  const read = (more) => yard.read(`, inet_client_port() port, ${more}`);
  const burst = (pool, text, values, count = 24) =>
    Promise.all(Array.from({ length: count }, async (_, n) => (await pool.query(text, values(n))).rows[0]));

  /** A pool in which this statement has earned its place in a pipe. */
  async function piping(text, values, options = {}) {
    const pool = yard.pool({ multiplex: true, max: 30, ...options });
    await waitFor(async () => {
      await pool.query(text, values(0));
      return new Set((await burst(pool, text, values, 8)).map(({ port }) => port)).size === 1;
    }, 'reads to share a connection');
    return pool;
  }

  test('callers who share a connection each get their own answer, or their own error', async () => {
    const text = read('100 / $1::int as value');
    const pool = await piping(text, () => [1]);
    const outcomes = await Promise.all(
      [5, 0, 'x', 10, { toPostgres: () => JSON.parse('') }, 20].map((value) =>
        pool.query(text, [value]).then(
          ({ rows }) => rows[0].value,
          ({ code, name }) => code ?? name,
        ),
      ),
    );
    expect(outcomes).toEqual([20, '22012', '22P02', 10, 'SyntaxError', 5]);
    expect((await pool.query({ text, values: [50], rowMode: 'array' })).rows[0].at(-1)).toBe(2);
  });

  test('a slow run does not hold up the quick ones behind it, and is cancelled with its client', async () => {
    const text = read('pg_sleep($1)');
    const pool = await piping(text, () => [0]);
    let slowIsOver = false;
    const slow = pool
      .query({ text, values: [50], query_timeout: 3000 })
      .catch(({ message }) => ((slowIsOver = true), message));
    await burst(pool, text, () => [0], 8);
    expect(slowIsOver).toBe(false);
    expect(await slow).toBe('Query read timeout');
    const sleepers = () => yard.replicas[0].query(`select from pg_stat_activity where wait_event = 'PgSleep'`);
    await waitFor(async () => (await sleepers()).rowCount === 0, 'the slow run to be cancelled');
  });

  test("one client's settings do not reach the others", async () => {
    const text = read(`current_setting('app.owner', true) owner`);
    const pool = await piping(text, () => []);
    await withClient(pool, async (client) => {
      await client.query(`set app.owner = 'ann'`);
      const [own, others] = await Promise.all([client.query(text), burst(pool, text, () => [])]);
      expect([own.rows[0].owner, ...new Set(others.map(({ owner }) => owner))]).toEqual(['ann', null]);
    });
  });

  test("a caller's changes to a result's fields reach no later result", async () => {
    const pool = yard.pool({ multiplex: true, max: 1 });
    for (let run = 0; run < 6; run++) {
      const { rows, fields } = await pool.query('select $1::int as own', [run]);
      expect(rows).toEqual([{ own: run }]);
      Object.assign(fields[0], { name: 'changed', dataTypeID: 25 });
    }
  });

  test('a read with settings does not board the open pipe of those without', async () => {
    const text = read(`current_setting('app.owner', true) owner`);
    const pool = await piping(text, () => []);
    await withClient(pool, async (client) => {
      await client.query(`set app.owner = 'ann'`);
      const own = `${text} -- first seen with the setting`;
      for (let round = 0; round < 20; round++) {
        const [, { rows }] = await Promise.all([burst(pool, text, () => [], 4), client.query(own)]);
        expect(rows[0].owner).toBe('ann');
      }
    });
  });

  test('a piped read sees its writes', async () => {
    const text = read('$1::int');
    const pool = await piping(text, () => [1], { catchUpMs: 10 });
    const [{ n }] = await burst(pool, text, () => [1], 1);
    await withReplayPaused(yard.replicas, async () => {
      for (let added = 1; added <= 5; added++) {
        await yard.insert(pool);
        expect(await burst(pool, text, () => [1], 2)).toMatchObject([{ n: n + added }, { n: n + added }]);
      }
    });
  });

  test('prepared statements survive changes of the schema and DISCARD ALL, and keep no time', async () => {
    const pool = yard.pool({ multiplex: true, max: 1, readFrom: 'primary' });
    const run = async (text, values?) => (await pool.query(text, values)).rows[0];
    const [select, update, clock] = [
      'select * from shape',
      'update shape set x = $1 returning *',
      `select 'now'::timestamptz::text t`,
    ];
    const times = new Set();
    for (let count = 0; count < 6; count++) {
      await run(select);
      await run(update, [1]);
      times.add((await run(clock)).t);
    }
    expect(times.size).toBe(6);
    expect(
      (
        await run(
          `select count(*)::int n from pg_prepared_statements where statement like '%shape%' and statement not like '%pg_%'`,
        )
      ).n,
    ).toBe(2);
    await yard.home.query(`alter table shape add y int default 2, alter x type numeric`);
    expect([await run(update, ['1.5']), await run(select)]).toEqual([0, 1].map(() => ({ x: '1.5', y: 2 })));
    await run(select);
    await pool.query('discard all');
    expect(await run(select)).toEqual({ x: '1.5', y: 2 });
  });

  test('a constant follows a label of an enum that is renamed from elsewhere, at once', async () => {
    await yard.home.query(`create type mood as enum ('a', 'b'); create table felt (x mood, xs mood[]);
      insert into felt values ('a', '{a}'); create function is_first(mood) returns bool stable return $1 = enum_first($1)`);
    const pool = yard.pool({ multiplex: true, max: 1, readFrom: 'primary' });
    const texts = [
      `select x = 'a' holds from felt`,
      `select xs = '{a}' holds from felt`,
      `select is_first('a') holds`,
      `select 'a'::mood < 'b' holds`,
      `select x < 'b' holds from json_to_record($1) r(x mood)`,
    ];
    const run = async (text) => (await pool.query(text, text.includes('$1') ? [{ x: 'a' }] : [])).rows[0].holds;
    const answers = async () => (await Promise.all(texts.map(run))).join();
    for (let count = 0; count < 6; count++) expect(await answers()).toBe('true,true,true,true,true');
    await yard.home.query(`alter type mood rename value 'a' to 'c'; alter type mood rename value 'b' to 'a';
      alter type mood rename value 'c' to 'b'`);
    expect(await answers()).toBe('false,false,false,false,false');
    expect(await run(`select x = 'b' holds from felt`)).toBe(true);
  });

  test('a write follows the default of a domain and the fields of a type, at once', async () => {
    await yard.home.query(`create domain level int default 1; create table levelled (n int, x level);
      create type span as (a int, b int); create table spanned (x span)`);
    const pool = yard.pool({ multiplex: true, max: 1 });
    const texts = [
      'insert into levelled (n) values ($1) returning x',
      'insert into spanned (x.a) values ($1) returning x',
    ];
    const stored = async () =>
      (await Promise.all(texts.map((text) => pool.query(text, [8])))).map(({ rows }) => rows[0].x);
    for (let count = 0; count < 6; count++) expect(await stored()).toEqual([1, '(8,)']);
    await yard.home.query(`alter domain level set default 2;
      alter type span rename attribute a to z; alter type span rename attribute b to a`);
    expect(await stored()).toEqual([2, '(,8)']);
  });

  test('a name that the server resolved when it parsed is resolved again', async () => {
    await yard.home.query(`create role first; create role second; create type size as enum ('old');
      create type pair as (a text, b text); create table paired (x pair); insert into paired values ('(left,right)')`);
    const pool = yard.pool({ multiplex: true, max: 1, readFrom: 'primary' });
    const texts = [`select 'first'::regrole::text v`, 'select enum_first(null::size) v', 'select (x).a v from paired'];
    const answers = async () => (await Promise.all(texts.map((text) => pool.query(text)))).map(({ rows }) => rows[0].v);
    for (let count = 0; count < 6; count++) expect(await answers()).toEqual(['first', 'old', 'left']);
    await yard.home.query(`alter role first rename to former; alter role second rename to first;
      alter type size rename to old_size; create type size as enum ('new');
      alter type pair rename attribute a to z; alter type pair rename attribute b to a`);
    await waitFor(async () => (await answers()).join() === 'first,new,right', 'the names to be resolved again');
    const prepared = await pool.query('select from pg_prepared_statements where statement = any($1)', [texts]);
    expect(prepared.rowCount).toBe(texts.length);
  });

  test('too few values are the same error on every run', async () => {
    const pool = yard.pool({ multiplex: true, max: 1 });
    for (let run = 0; run < 5; run++)
      await expect(pool.query('select $1::int', [])).rejects.toMatchObject({ code: '42P02' });
  });

  test('a connection keeps a bounded number of them', () =>
    withClient(yard.pool({ multiplex: true, max: 1, readFrom: 'primary' }), async (client) => {
      for (let n = 0; n < MAX_PREPARED_STATEMENTS + 20; n++)
        for (let run = 0; run < 3; run++) await client.query(`select ${n}`);
      expect((await client.query('select from pg_prepared_statements')).rowCount).toBe(MAX_PREPARED_STATEMENTS);
    }));

  test('a replica that dies under piped reads costs no error', async () => {
    const text = read('$1::int as value');
    const pool = await piping(text, () => [1]);
    let running = true;
    const load = (async () => {
      while (running)
        expect((await burst(pool, text, (n) => [n], 8)).map(({ value }) => value)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
    })();
    await Promise.race([load, yard.replicas[0].kill()]);
    await Promise.race([
      load,
      waitFor(async () => (await yard.nodeOf(pool)) === yard.primary.name, 'the primary to take over'),
    ]);
    running = false;
    await load;
  });
});
