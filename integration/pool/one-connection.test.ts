import { inspect } from 'node:util';
import pg from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { MODES, useYard, withClient, withReplayPaused } from '../support/yard';

const schema = `
  create role app; create table t (v text); insert into t values ('first'); grant all on t to app;
  create function locked(t) returns bool language sql stable as $$ select pg_try_advisory_lock(5) $$;
  create function run(s text) returns void language plpgsql as $$ begin execute s; end $$;
  create function opened() returns refcursor language plpgsql stable as $$
    declare c refcursor := 'c'; begin open c for select 7 as x; return c; end $$`;

describe.each(MODES)('the corners of behaving like one connection, with %s', (mode) => {
  const yard = useYard(mode, { schema });
  const paused = (work) =>
    withReplayPaused(
      yard.cluster.shards.flatMap(({ replicas }) => replicas),
      work,
    );
  const pool = (options = {}) => yard.pool({ catchUpMs: 10, functions: { run: 'home' }, ...options });

  /** Sends each step as a query of its own, in a transaction or not as the steps say, and gives all that came back. */
  async function play(db, steps) {
    const client = await db.connect();
    const outcomes = [];
    for (const step of steps) {
      const outcome = ({ command, rows }) => ({ command, rows });
      outcomes.push(
        await client.query(step).then(
          (result) => [result].flat().map(outcome),
          ({ code }) => code,
        ),
      );
    }
    client.release(true);
    await yard.home.query(`delete from t where v is distinct from 'first'`);
    return outcomes;
  }

  test.each([
    `begin|select from t|savepoint s|set transaction read only|rollback to s|insert into t values ('x')|commit|select count(*) from t`,
    `begin|savepoint s|set transaction read only|release s|insert into t values ('x')|commit and chain|insert into t values ('y')|commit|select count(*) from t`,
    `set transaction read only; delete from t`,
    `set transaction isolation level serializable; show transaction_isolation`,
    `insert into t values ('x'); savepoint a|insert into t values ('x'); commit and chain|select count(*) from t`,
    `begin read only|show timezone|set transaction read write|insert into t values ('x')|commit`,
    `begin|set transaction isolation level serializable|set transaction_deferrable = on|select 1|commit`,
    `set role app|reset session authorization|select current_user`,
    `select run('set app.a = one')|select current_setting('app.a', true)`,
    `prepare z(text) as select set_config('app.b', $1, false)|execute z('two')|deallocate z|select current_setting('app.b', true)`,
  ])('%s', async (steps) => {
    const plain = new pg.Pool(yard.home.options);
    const expected = await play(plain, steps.split('|'));
    await plain.end();
    await yard.cluster.caughtUp();
    const routed = pool();
    await routed.query('select from t');
    const needsLag = steps.includes('count(*)');
    expect(await (needsLag ? paused(() => play(routed, steps.split('|'))) : play(routed, steps.split('|')))).toEqual(
      expected,
    );
  });

  test.each([
    ['begin read only|select from t', ', pg_backend_pid()'],
    ['begin isolation level repeatable read read only|show timezone', ''],
  ])("after %s, a read sees the pool's write", async (steps, more) => {
    const routed = pool({ catchUpMs: 1000 });
    await withClient(routed, async (client) => {
      for (const step of steps.split('|')) await client.query(step);
      await paused(async () => {
        const v = `${Math.random()}`;
        await routed.query('insert into t values ($1)', [v]);
        expect((await client.query(`select v ${more} from t where v = $1`, [v])).rowCount).toBe(1);
      });
      await client.query('commit');
    });
  });

  test("a function's cursor keeps a read-only transaction on its replica", async () => {
    const routed = pool({ catchUpMs: 1000, nodeWaitMs: 100 });
    await withClient(routed, async (client) => {
      await client.query('begin read only');
      await client.query('select opened()');
      await paused(async () => {
        await routed.query(`insert into t values ('x')`);
        await expect(client.query('select from t')).rejects.toMatchObject({ code: 'PGYARD_REPLICA_BEHIND' });
      });
      await client.query('rollback');
    });
  });

  test('a function that is called as a column is seen', async () => {
    expect((await pool().explain('select t.locked from t')).role).toBe('primary');
  });

  test('cursors that are closed at once neither hang nor undo the transaction', () =>
    withClient(pool(), async (client) => {
      await client.query(new Cursor('select * from o')).close();
      expect(await client.query(new Cursor('begin')).read(1)).toEqual([]);
      const id = await yard.insert(client);
      await client.query(new Cursor('select generate_series(1, 9)')).close();
      client.query(new QueryStream('select * from o')).destroy();
      const cursor = client.query(new Cursor('select 1 x'));
      expect((await Promise.all([cursor.read(1), cursor.close()]))[0]).toEqual([{ x: 1 }]);
      expect((await client.query('commit')).command).toBe('COMMIT');
      expect((await yard.find(client, id)).found).toBe(true);
    }));

  test('values are read when the query is given', () =>
    withClient(pool(), async (client) => {
      const values = [{ i: 1 }, Buffer.from('a'), [[1]], new Date(0)];
      const result = client.query('select $1::json j, $2::bytea b, $3::int[] a, $4::timestamptz d', values);
      values[0].i = values[1][0] = values[2][0][0] = values[3].setTime(9);
      expect((await result).rows).toEqual([{ j: { i: 1 }, b: Buffer.from('a'), a: [[1]], d: new Date(0) }]);
    }));

  test('with max: 1 there is one session, whose statements run in order', async () => {
    const routed = pool({ max: 1 });
    await routed.query('begin; delete from t; set local role app');
    const steps = [
      'select pg_sleep(0.4)',
      `insert into t values ('a')`,
      `insert into t values ('b')`,
      'select count(*)::int, current_user from t',
      'rollback',
    ];
    const results = await Promise.all(steps.map((text) => routed.query(text)));
    expect(results[3].rows).toEqual([{ count: 2, current_user: 'app' }]);
  });

  test("a replica's password does not show when the pool is printed", () => {
    const routed = pool({ replicas: [yard.cluster.node('a1').url] });
    expect(inspect(routed, { depth: 9 }) + JSON.stringify(routed.options)).not.toContain(yard.home.options.password);
  });
});
