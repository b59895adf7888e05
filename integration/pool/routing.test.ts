import { waitFor } from '@pgyard/sandbox';
import { DatabaseError } from 'pg';
import { MODES, NODE, useYard, withClient, withReplayPaused } from '../support/yard';

const schema = `
  create table audit (id serial, note text);
  create unlogged table scratch (x int);
  create function add_audit_row() returns text language sql as $$ insert into audit (note) values ('x') returning ${NODE} $$;
  create function pure() returns text language sql stable as $$ select ${NODE} $$;
  create function disguised() returns text language sql stable as $$ select add_audit_row() $$;
  create function locking() returns bool language sql stable as $$ select pg_try_advisory_lock(99) $$;
  create view audited as select add_audit_row() as node;
  create view nested as select * from audited;
  create function loud(int, int) returns text language sql as $$ select add_audit_row() $$;
  create operator <#> (leftarg = int, rightarg = int, function = loud);`;

describe.each(MODES)('telling reads from writes, with %s', (mode) => {
  const yard = useYard(mode, { schema });
  const node = async (pool, text, route?) => (await pool.query({ text, route })).rows[0].node;

  test('a plain read runs on the replica', async () => {
    expect(await yard.nodeOf(yard.pool())).toBe(yard.replicas[0].name);
  });

  test.each([
    [
      'a writing CTE',
      `with d as (delete from o where tenant = $T and id = -1 returning id) select ${NODE} node, count(*) from d`,
    ],
    ['a row lock', `select ${NODE} node from o where tenant = $T limit 1 for no key update`],
    ['a row lock in a subquery', `select ${NODE} node from (select from o where tenant = $T for share) s limit 1`],
    ['RETURNING', `update o set amt = 1 where tenant = $T returning ${NODE} node`],
  ])('%s runs on the primary', async (_name, text) => {
    const pool = yard.pool();
    await yard.insert(pool);
    const sql = text.replaceAll('$T', yard.tenant);
    expect(await node(pool, sql)).toBe(yard.primary.name);
    expect((await pool.explain(sql)).role).toBe('primary');
  });

  test.each([
    ['a function that writes', 'select add_audit_row() node'],
    ['a stable function that calls it', 'select disguised() node'],
    ['a view of a view that calls it', 'select node from nested'],
    ['an operator that calls it', 'select 1 <#> 2 node'],
    ['nextval', `select ${NODE} node, nextval('audit_id_seq')`],
    ['a sequence read as a table', `select ${NODE} node, last_value from audit_id_seq`],
    ['an unlogged table', `select ${NODE} node, count(*) from scratch`],
    ['a system view', `select ${NODE} node, count(*) from pg_stat_activity`],
    ['a lock taken inside a stable function', `select ${NODE} node, locking()`],
  ])('%s is planned for the primary', async (_name, text) => {
    const pool = yard.pool();
    expect((await pool.explain(text)).role).toBe('primary');
    expect(await node(pool, text)).toBe('a');
  });

  test('stable functions, random() and the clock stay on the replica', async () => {
    expect(await node(yard.pool(), 'select pure() node, random(), clock_timestamp(), now()')).toBe('a1');
  });

  test('EXPLAIN is a read, and EXPLAIN ANALYZE of a write is a write', async () => {
    const pool = yard.pool();
    expect((await pool.explain(`explain analyze ${yard.read()}`)).role).toBe('replica');
    await withReplayPaused(yard.replicas, async () => {
      await pool.query(`explain analyze insert into o values (-5, ${yard.tenant})`);
      expect(await yard.find(pool, -5)).toEqual({ node: yard.primary.name, found: true });
    });
  });

  test('a function that writes counts as a write', async () => {
    const pool = yard.pool({ catchUpMs: 10 });
    const count = async () => (await pool.query('select count(*)::int n from audit')).rows[0].n;
    await yard.cluster.caughtUp();
    const before = await count();
    await withReplayPaused([yard.cluster.node('a1')], async () => {
      await pool.query('select add_audit_row()');
      expect(await count()).toBe(before + 1);
    });
  });

  test('SQL that does not parse gets the error of the primary', async () => {
    const error = await yard
      .pool()
      .query('selec 1')
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(DatabaseError);
    expect(error).toMatchObject({ code: '42601', position: '1' });
    expect(await yard.home.log()).toContain('selec 1');
    expect(await yard.cluster.node('a1').log()).not.toContain('selec 1');
  });

  test('a statement that a replica turns away runs on the primary, and is remembered', async () => {
    // A domain's check is code that no statement names.
    await yard.everywhere('create domain noisy as int check (add_audit_row() is not null)');
    const pool = yard.pool();
    const text = `select ${NODE} node, 1::noisy`;
    expect((await pool.explain(text)).role).toBe('replica');
    expect(await node(pool, text)).toBe('a');
    expect(await pool.explain(text)).toMatchObject({
      role: 'primary',
      reason: expect.stringContaining('turned it away'),
    });
  });

  test('a function that someone else makes volatile is noticed', async () => {
    await yard.everywhere(`create function turncoat() returns int language sql stable as 'select 1'`);
    const pool = yard.pool();
    expect((await pool.explain('select turncoat()')).role).toBe('replica');
    await yard.everywhere('alter function turncoat volatile');
    await waitFor(async () => (await pool.explain('select turncoat()')).role === 'primary', 'the change to be noticed');
  });

  test('a table that someone else has just made is found', async () => {
    const pool = yard.pool();
    await expect(pool.query('select from newcomer')).rejects.toMatchObject({ code: '42P01' });
    await yard.everywhere('create table newcomer ()');
    expect(await node(pool, `select ${NODE} node, count(*) from newcomer`)).toBe('a1');
  });

  test("a query's route beats a comment, which beats withRoute, which beats the pool", async () => {
    const pool = yard.pool({ readFrom: 'primary' });
    const [primary, replica] = [yard.primary.name, yard.replicas[0].name];
    expect(await yard.nodeOf(pool)).toBe(primary);
    await pool.withRoute({ target: 'replica' }, async () => {
      expect(await yard.nodeOf(pool)).toBe(replica);
      const commented = `/* note */ -- pgyard: target=primary, maxLagMs=10\n ${yard.read()}`;
      expect(await node(pool, commented)).toBe(primary);
      expect(await node(pool, commented, { target: 'replica', maxLagMs: 5000 })).toBe(replica);
      expect(await yard.find(pool, await yard.insert(pool))).toMatchObject({ found: true });
    });
  });

  test('withRoute reaches callbacks, and only its own', async () => {
    const pool = yard.pool({ max: 1 });
    const viaCallbacks = () =>
      new Promise((resolve, reject) =>
        pool.connect((_error, client, release) =>
          client.query('select 1', () =>
            client.query(
              yard.read(),
              (error, result) => (release(), error ? reject(error) : resolve(result.rows[0].node)),
            ),
          ),
        ),
      );
    const nodes = await Promise.all([pool.withRoute({ target: 'primary' }, viaCallbacks), viaCallbacks()]);
    expect(nodes).toEqual([yard.primary.name, yard.replicas[0].name]);
  });

  test.each([[{ text: 'select 1', route: { target: 'slave' } }], [{ text: '/* pgyard: maxLagMs=soon */ select 1' }]])(
    'a route that is wrong is refused: %j',
    async (query) => {
      await expect(yard.pool().query(query)).rejects.toMatchObject({ code: 'PGYARD_ROUTE_INVALID' });
    },
  );

  test.each([
    ['long', `select ${NODE} node /* ${'x'.repeat(5_000_000)} */`],
    ['deep', `select ${NODE} node, ${'1+'.repeat(1500)}1`],
  ])('SQL that is too %s to analyse goes to the primary, or with sharding is refused', async (_name, text) => {
    const outcome = node(yard.pool(), text);
    if (mode === 'sharding') await expect(outcome).rejects.toMatchObject({ code: 'PGYARD_SQL_TOO_LARGE' });
    else expect(await outcome).toBe('a');
  });

  test('a serializable default keeps reads on the primary', async () => {
    const pool = yard.pool({ options: '-c default_transaction_isolation=serializable' });
    expect(await yard.nodeOf(pool)).toBe(yard.primary.name);
    await withClient(pool, async (client) => {
      await client.query('begin read only');
      expect(await yard.nodeOf(client)).toBe(yard.primary.name);
      await client.query('commit');
    });
  });
});
