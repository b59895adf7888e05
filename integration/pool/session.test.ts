import { waitFor } from '@pgyard/sandbox';
import { once } from 'node:events';
import { MODES, NODE, useYard, withClient, withReplayPaused } from '../support/yard';

const schema = `
  create role reader; grant select on o to reader;
  alter table o enable row level security;
  create policy own on o using (name = current_setting('app.owner', true));
  create schema other; create table other.thing as select 'other' as place; create table public.thing as select 'public' as place;
  create table ticket (id serial);
  create function become(who text) returns void language plpgsql as $$ begin perform set_config('app.owner', who, false); end $$;`;

describe.each(MODES)('a checked-out client, with %s', (mode) => {
  const yard = useYard(mode, { replicas: 2, schema });
  const isReplica = (name) => yard.replicas.some((replica) => replica.name === name);
  const one = async (client, text, values?) => (await client.query(text, values)).rows[0];
  const setting = (client, name) => one(client, yard.read(`, current_setting('${name}', true) as value`));

  beforeAll(async () => {
    await yard.primary.query(`insert into o values (1, $1, 0, 'ann'), (2, $1, 0, 'ann'), (3, $1, 0, 'bob')`, [
      yard.tenant,
    ]);
    await yard.cluster.caughtUp();
  });

  test('routes statement by statement, in the order they were given', () =>
    withClient(yard.pool(), async (client) => {
      const id = yard.nextId;
      const [, read] = await Promise.all([yard.insert(client), yard.find(client, id)]);
      expect(read.found).toBe(true);
      expect(isReplica(read.node)).toBe(true);
    }));

  test.each([
    ['set_config', `select set_config('app.owner', $1, false)`, ['ann']],
    ['set_config with its name in a parameter', 'select set_config($1, $2, $3)', ['app.owner', 'ann', false]],
    ['SET', `set app.owner = 'ann'`, []],
    ['a function', 'select become($1)', ['ann']],
    ['a DO block', `do $$ begin execute 'set app.owner = ann'; end $$`, []],
    ['a committed transaction', `begin; set app.owner = 'ann'; commit`, []],
  ])('a setting made by %s follows it under row security, and reaches no other client', async (name, text, values) => {
    const pool = yard.pool({ max: 2 });
    const [ann, stranger] = [await pool.connect(), await pool.connect()];
    try {
      for (const client of [ann, stranger]) await client.query('set role reader');
      await ann.query({ text, values, route: name === 'a DO block' ? { key: yard.tenant } : undefined });
      for (let round = 0; round < 4; round++) {
        const read = await setting(ann, 'app.owner');
        expect(read).toMatchObject({ n: 2, value: 'ann' });
        expect(isReplica(read.node)).toBe(true);
        expect(await setting(stranger, 'app.owner')).toMatchObject({ n: 0, value: null });
      }
    } finally {
      for (const client of [ann, stranger]) client.release();
    }
  });

  test('settings come and go as on one connection', () =>
    withClient(yard.pool(), async (client) => {
      const expectWorkMem = async (value) => {
        expect(await setting(client, 'work_mem')).toMatchObject({ value });
        expect(await one(client, 'show work_mem')).toEqual({ work_mem: value });
      };
      const initial = (await one(client, 'show work_mem')).work_mem;
      await client.query(`set work_mem = '7MB'`);
      await expectWorkMem('7MB');
      await client.query('begin');
      await client.query(`set work_mem = '8MB'`);
      await client.query('savepoint s');
      await client.query(`select set_config('work_mem', '9MB', true)`);
      await expectWorkMem('9MB');
      await client.query('rollback to s');
      await expectWorkMem('8MB');
      await client.query('rollback');
      await expectWorkMem('7MB');
      await expect(client.query('set max_connections = 5')).rejects.toMatchObject({ code: '55P02' });
      await expectWorkMem('7MB');
      await client.query('reset all');
      await expectWorkMem(initial);
      await client.query(`set work_mem = '7MB'; set role reader`);
      await client.query('discard all');
      await expectWorkMem(initial);
      expect(await setting(client, 'role')).toMatchObject({ value: 'none' });
    }));

  test.each(['onConnect', 'the connect event'])('what %s sets holds for pool.query', async (how) => {
    const prepare = (client) => client.query('set search_path = other, public');
    const pool = yard.pool(how === 'onConnect' ? { onConnect: prepare } : {});
    if (how !== 'onConnect') pool.on('connect', prepare);
    const rows = await Promise.all([1, 2, 3].map(() => one(pool, `select place, ${NODE} node from thing`)));
    expect(rows.map(({ place }) => place)).toEqual(['other', 'other', 'other']);
    expect(rows.map(({ node }) => node)).not.toContain('a');
  });

  test('one of two clients gets an advisory lock, and unlocks it on the same connection', async () => {
    const pool = yard.pool();
    const clients = [await pool.connect(), await pool.connect()];
    const got = await Promise.all(
      clients.map(async (client) => (await one(client, 'select pg_try_advisory_lock(7) got')).got),
    );
    expect([...got].sort()).toEqual([false, true]);
    const holder = clients[got.indexOf(true)];
    expect(await yard.nodeOf(holder)).toBe(yard.primary.name);
    expect(await one(holder, 'select pg_advisory_unlock(7) freed')).toEqual({ freed: true });
    expect(isReplica(await yard.nodeOf(holder))).toBe(true);
    for (const client of clients) client.release();
  });

  test.each([
    ['a temporary table', 'create temp table t as select 5 x', 'select x from t', 'drop table t'],
    ['PREPARE', 'prepare p(int) as select $1 + 1 x', 'execute p(4)', 'deallocate p'],
    ['a held cursor', 'declare c cursor with hold for select 5 x', 'fetch c', 'close c'],
    ['LISTEN', 'listen jobs', 'select 4 + count(*)::int x from pg_listening_channels()', 'unlisten *'],
  ])('%s pins it for as long as it lasts', async (_name, make, use, drop) => {
    const pool = yard.pool({ max: 1 });
    await pool.query(make);
    expect(await one(pool, use)).toEqual({ x: 5 });
    expect(await yard.nodeOf(pool)).toBe(yard.primary.name);
    await pool.query(drop);
    expect(isReplica(await yard.nodeOf(pool))).toBe(true);
  });

  test('a prepared statement and a cursor find their rows', () =>
    withClient(yard.pool(), async (client) => {
      await client.query('prepare named(int, text) as select count(*)::int n from o where tenant = $1 and name = $2');
      expect(await one(client, `execute named(${yard.tenant}, 'a' || 'nn')`)).toEqual({ n: 2 });
      await client.query('begin');
      await client.query(`declare c cursor for select id from o where tenant = ${yard.tenant} order by id`);
      await client.query('select from thing');
      expect((await client.query('fetch 2 from c')).rows).toEqual([{ id: 1 }, { id: 2 }]);
      await client.query('commit');
    }));

  test('sequence state stays with it', async () => {
    const pool = yard.pool();
    await withClient(pool, async (client) => {
      const { id } = await one(client, 'insert into ticket default values returning id');
      await pool.query('insert into ticket default values');
      expect(await one(client, `select lastval()::int a, currval('ticket_id_seq')::int b`)).toEqual({ a: id, b: id });
    });
  });

  test('LISTEN hears notifications, and its loss is signalled', async () => {
    const pool = yard.pool();
    const client = await pool.connect();
    await client.query('listen jobs');
    const heard = once(client, 'notification');
    await pool.query(`select pg_notify('jobs', 'go')`);
    expect((await heard)[0]).toMatchObject({ channel: 'jobs', payload: 'go' });
    const lost = once(client, 'error');
    await yard.home.query('select pg_terminate_backend($1)', [(await one(client, 'select pg_backend_pid() pid')).pid]);
    expect((await lost)[0]).toMatchObject({ code: '57P01' });
    await expect(client.query('select 1')).rejects.toThrow('not queryable');
    client.release();
    expect(pool.totalCount).toBe(pool.idleCount);
  });

  test.each([
    'begin read only',
    'start transaction isolation level repeatable read, read only',
    'begin|set transaction read only',
  ])('"%s" stays on one replica throughout', (begin) =>
    withClient(yard.pool(), async (client) => {
      for (const text of begin.split('|')) await client.query(text);
      const reads = [];
      for (let count = 0; count < 4; count++) reads.push(await one(client, yard.read(', pg_backend_pid()')));
      expect(isReplica(reads[0].node)).toBe(true);
      expect(reads).toEqual(reads.map(() => reads[0]));
      await expect(yard.insert(client)).rejects.toMatchObject({ code: '25006' });
      expect((await client.query('commit')).command).toBe('ROLLBACK');
    }),
  );

  test.each([
    'begin',
    'begin isolation level serializable read only',
    'begin read only|set local work_mem = 100|set transaction read write',
  ])('"%s" runs on the primary', (begin) =>
    withClient(yard.pool(), async (client) => {
      for (const text of begin.split('|')) await client.query(text);
      expect(await yard.nodeOf(client)).toBe(yard.primary.name);
      expect(client.getTransactionStatus()).toBe('T');
      await client.query('commit');
      expect(client.getTransactionStatus()).toBe('I');
    }),
  );

  test('a read-committed transaction leaves a replica that falls behind, with its settings', async () => {
    const pool = yard.pool();
    await withClient(pool, async (client) => {
      await client.query('begin read only');
      await client.query(`select set_config('app.mood', 'calm', true)`);
      expect(isReplica(await yard.nodeOf(client))).toBe(true);
      await withReplayPaused(yard.replicas, async () => {
        expect(await yard.find(client, await yard.insert(pool))).toEqual({ node: yard.primary.name, found: true });
      });
      expect(await setting(client, 'app.mood')).toMatchObject({ value: 'calm' });
      await client.query('commit');
    });
  });

  test('a transaction fails, recovers at a savepoint and chains as on one server', async () => {
    const pool = yard.pool();
    await withClient(pool, async (client) => {
      await client.query('begin isolation level repeatable read');
      await client.query('savepoint before');
      const undone = await yard.insert(client);
      await expect(client.query('select 1/0')).rejects.toMatchObject({ code: '22012' });
      expect(client.getTransactionStatus()).toBe('E');
      await expect(yard.insert(client)).rejects.toMatchObject({ code: '25P02' });
      await expect(client.query('rollback to nowhere')).rejects.toMatchObject({ code: '3B001' });
      await client.query('rollback to before; release before');
      const kept = await yard.insert(client);
      expect(await yard.find(pool, kept)).toMatchObject({ found: false });
      expect((await client.query('commit and chain')).command).toBe('COMMIT');
      expect(await setting(client, 'transaction_isolation')).toMatchObject({ value: 'repeatable read' });
      await client.query('rollback');
      expect([await yard.find(pool, undone), await yard.find(pool, kept)]).toMatchObject([
        { found: false },
        { found: true },
      ]);
    });
  });

  test('several statements in one text are atomic, and may leave a transaction open', async () => {
    const pool = yard.pool();
    const insert = (id) => `insert into o (id, tenant) values (${id}, ${yard.tenant})`;
    await withClient(pool, async (client) => {
      await expect(client.query(`${insert(50)}; select 'é'; select nope`)).rejects.toMatchObject({
        code: '42703',
        position: String(`${insert(50)}; select 'é'; select n`.length),
      });
      const results = await client.query(`begin; ${insert(51)}; select 2 two`);
      expect(results).toMatchObject([{ command: 'BEGIN' }, { rowCount: 1 }, { rows: [{ two: 2 }] }]);
      expect(await yard.find(client, 51)).toEqual({ node: yard.primary.name, found: true });
      await client.query('rollback');
    });
    expect([await yard.find(pool, 50), await yard.find(pool, 51)]).toMatchObject([{ found: false }, { found: false }]);
  });

  test('statements that are queued behind a lost connection say why it was lost', () =>
    withClient(yard.pool(), async (client) => {
      await client.query('begin');
      await yard.insert(client);
      const texts = [yard.read(', pg_terminate_backend(pg_backend_pid())'), 'select 1', 'select 2', 'commit'];
      const codes = texts.map((text) => client.query(text).catch((error) => (error.cause ?? error).code));
      expect(await Promise.all(codes)).toEqual(texts.map(() => '57P01'));
    }));

  test('a backend that is terminated in a transaction kills neither the process nor the slot', async () => {
    const pool = yard.pool({ max: 1 });
    const client = await pool.connect();
    await client.query('begin');
    const id = await yard.insert(client);
    await yard.primary.query('select pg_terminate_backend($1)', [
      (await one(client, yard.read(', pg_backend_pid() pid'))).pid,
    ]);
    await waitFor(() => pool.status().nodes.every(({ inFlight }) => inFlight === 0), 'the slot to be freed');
    await expect(client.query('commit')).rejects.toMatchObject({
      message: 'Client has encountered a connection error and is not queryable',
      code: 'PGYARD_CONNECTION_LOST',
      cause: { code: '57P01' },
    });
    await client.query('rollback');
    client.release();
    expect(await yard.find(pool, id)).toMatchObject({ found: false });
  });
});
