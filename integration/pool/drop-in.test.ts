import * as pgyard from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { EventEmitter, once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { MODES, NODE, useYard, withClient, withReplayPaused } from '../support/yard';

/** Like pg.native.Client, it has pg.Client's methods and none of its protocol. */
class WrappingClient extends EventEmitter {
  readonly #inner;
  constructor(config) {
    super();
    this.#inner = new pg.Client(config);
  }
  connect = (...args) => this.#inner.connect(...args);
  query = (...args) => this.#inner.query(...args);
  end = (...args) => this.#inner.end(...args);
}

test.each([{ replicas: ['postgres://127.0.0.1:1'] }, { sharding: true }, { multiplex: true }, { routing: true }])(
  'a Client that cannot be routed is refused at once: %j',
  (options) => {
    for (const Client of [WrappingClient, () => undefined, 'pg']) {
      expect(() => new pgyard.Pool({ host: '127.0.0.1', port: 1, ...options, Client })).toThrow(
        expect.objectContaining({ code: 'PGYARD_OPTION_INVALID', hint: expect.stringContaining('extends pg.Client') }),
      );
    }
  },
);

describe.each(MODES)('with %s', (mode) => {
  const yard = useYard(mode, { schema: `create table bulk (x int); create type mood as enum ('ok')`, tls: true });

  // pg.Pool itself is the oracle: each test must hold for it too.
  describe.each(mode === 'replicas' ? ['pg', 'not routing', 'routing'] : ['routing'])('%s', (kind) => {
    const others = [];
    const open = (options = {}) => {
      if (kind === 'routing') return yard.pool(options);
      others.push(new (kind === 'pg' ? pg.Pool : pgyard.Pool)({ ...yard.home.options, ...options }));
      return others.at(-1);
    };
    const counts = (pool) => [pool.totalCount, pool.idleCount, pool.waitingCount];
    const series = () =>
      `select g from generate_series(1, 250) g where (select count(*) from o where tenant = ${yard.tenant}) >= 0`;
    afterEach(() => Promise.all(others.splice(0).map((pool) => (pool.ending ? undefined : pool.end()))));

    test('a Client of your own makes the connections, though it takes only callbacks', async () => {
      class Named extends pg.Client {
        constructor(config) {
          super({ ...config, password: config.password, options: '-c app.made_by=named' });
        }
        connect(callback) {
          setImmediate(() => super.connect(callback));
        }
      }
      for (const Client of kind === 'routing' ? [Named] : [Named, WrappingClient]) {
        const pool = open({ Client });
        const { rows } = await pool.query(`select current_setting('app.made_by', true) as by`);
        expect(rows).toEqual([{ by: Client === Named ? 'named' : null }]);
      }
    });

    test('is a pg.Pool of pg.Clients that keep their identity and hide the password', async () => {
      const pool = open({ max: 1 });
      expect(pool).toBeInstanceOf(pg.Pool);
      const first = await withClient(pool, async (client) => client);
      expect(first).toBeInstanceOf(pg.Client);
      expect(await withClient(pool, async (client) => client)).toBe(first);
      expect(first).toMatchObject({ port: yard.home.options.port, password: yard.home.options.password });
      expect(Object.keys(pool.options)).not.toContain('password');
    });

    test('counts and announces its clients', async () => {
      const pool = open({ max: 2 });
      const events = [];
      for (const name of ['connect', 'acquire', 'release', 'remove']) pool.on(name, () => events.push(name));
      const [a, b] = [await pool.connect(), await pool.connect()];
      const queued = [pool.query('select 1'), pool.query('select 2'), pool.query('select 3')];
      expect(counts(pool)).toEqual([2, 0, 3]);
      a.release();
      await Promise.all(queued);
      b.release(new Error('spoilt'));
      expect(() => b.release()).toThrow('already been released');
      await once(pool, 'remove');
      expect(counts(pool)).toEqual([1, 1, 0]);
      const cycle = ['acquire', 'release'];
      expect(events).toEqual([
        'connect',
        'acquire',
        'connect',
        'acquire',
        'release',
        ...cycle,
        ...cycle,
        ...cycle,
        'release',
        'remove',
      ]);
    });

    test('takes callbacks', async () => {
      const pool = open();
      const viaCallback = (call) => new Promise((resolve) => expect(call((...args) => resolve(args))).toBeUndefined());
      expect(await viaCallback((done) => pool.query('select $1::int x', [1], done))).toMatchObject([
        undefined,
        { rows: [{ x: 1 }] },
      ]);
      expect((await viaCallback((done) => pool.query('select nope', done)))[0]).toMatchObject({ code: '42703' });
      expect((await viaCallback((done) => pool.query(done)))[0].message).toContain('first parameter');
      const [, client, release] = await viaCallback((done) => pool.connect(done));
      expect(await viaCallback((callback) => client.query({ text: 'select 2 x', callback }))).toMatchObject([
        null,
        { rows: [{ x: 2 }] },
      ]);
      expect(() => client.query(null)).toThrow(TypeError);
      release();
      await viaCallback((done) => pool.end(done));
      expect(pool.ended).toBe(true);
      await expect(pool.query('select 1')).rejects.toThrow('after calling end');
      await expect(pool.end()).rejects.toThrow('more than once');
    });

    test('reads rowMode, types, names, binary and odd input', async () => {
      const pool = open({ max: 1, types: { getTypeParser: () => (text) => `pool ${text}` } });
      expect((await pool.query({ text: 'select 1, 2', rowMode: 'array' })).rows).toEqual([['pool 1', 'pool 2']]);
      expect((await pool.query({ text: 'select 1 x', types: pg.types })).rows).toEqual([{ x: 1 }]);
      expect(
        (await pool.query({ text: 'select $1::int x', values: [7], binary: true, types: pg.types })).fields[0].format,
      ).toBe('binary');
      expect(await pool.query('')).toMatchObject({ command: null, rows: [] });
      await withClient(pool, async (client) => {
        client.setTypeParser(23, (text) => `client ${text}`);
        await client.query({ name: 'n', text: 'select $1::int x', values: [1] });
        expect((await client.query({ name: 'n', values: [2] })).rows).toEqual([{ x: 'client 2' }]);
        await expect(client.query({ name: 'n', text: 'select 3' })).rejects.toThrow('must be unique');
        await expect(client.query('select $1', 'x')).rejects.toThrow('must be an array');
        await expect(client.query({})).rejects.toThrow('either text or a name');
        await expect(client.query('select $1::int; select 2', [1])).rejects.toMatchObject({ code: '42601' });
        const unprintable = {
          toPostgres: () => {
            throw new Error('no text');
          },
        };
        await expect(client.query('select $1::text', [unprintable])).rejects.toThrow('no text');
        const unreadable = {
          getTypeParser: () => () => {
            throw new Error('no value');
          },
        };
        await expect(client.query({ text: 'select 1', types: unreadable })).rejects.toThrow('no value');
        expect((await client.query('select true ok')).rowCount).toBe(1);
      });
    });

    test('gives rows the same shape each time, whatever their columns are called', async () => {
      const pool = open();
      const read = async (names) =>
        (
          await pool.query(
            `select ${names.map((name, n) => `$${n + 1}::int "${name}"`)}`,
            names.map((_, n) => n),
          )
        ).rows[0];
      for (let round = 0; round < 2; round++) {
        expect(Object.entries(await read(['__proto__', 'a', 'a', 'z']))).toEqual([
          ['__proto__', 0],
          ['a', 2],
          ['z', 3],
        ]);
        expect(Object.entries(await read(['a', '__proto__', 'b', 'z']))).toEqual([
          ['a', 0],
          ['__proto__', 1],
          ['b', 2],
          ['z', 3],
        ]);
      }
      expect((await pool.query('select $1::int a, $2::int b', Object.assign([], { 1: 5 }))).rows).toEqual([
        { a: null, b: 5 },
      ]);
    });

    test('with one client, serves queries and checkouts in the order in which they came', async () => {
      const pool = open({ max: 1 });
      await pool.query('select');
      const order = [];
      const call = (n) => (n % 4 < 2 ? pool.query('select') : withClient(pool, (client) => client.query('select')));
      await Promise.all(Array.from({ length: 12 }, (_, n) => call(n).then(() => order.push(n))));
      expect(order).toEqual([...Array(12).keys()]);
    });

    test('announces a checkout only after the call has returned', async () => {
      const pool = open();
      await pool.query('select');
      const heard = [];
      const asked = pool.on('acquire', () => heard.push('acquire')).query('select');
      heard.push('returned');
      await asked;
      expect(heard).toEqual(['returned', 'acquire']);
    });

    test('fails a transaction with a statement that has too many values', () =>
      withClient(open(), async (client) => {
        await client.query('begin');
        await expect(client.query('select $1::int', Array(70_000).fill(1))).rejects.toMatchObject({ code: '08P01' });
        expect((await client.query('commit')).command).toBe('ROLLBACK');
      }));

    test('ends idle clients down to min, and never one that is in use', async () => {
      const pool = open({ min: 2, idleTimeoutMillis: 50 });
      const [held, ...others] = await Promise.all(Array.from({ length: 4 }, () => pool.connect()));
      held.release();
      const again = await pool.connect();
      for (const client of others) client.release();
      await waitFor(() => pool.totalCount === 2, 'two clients to go');
      await again.query('select pg_sleep(0.2)');
      expect([again === held, ...counts(pool)]).toEqual([true, 2, 1, 0]);
      again.release();
    });

    test('times out, retires and verifies', async () => {
      const full = open({ max: 1, connectionTimeoutMillis: 3000 });
      await withClient(full, () => expect(full.query('select 1')).rejects.toThrow('timeout exceeded'));
      await expect(open({ query_timeout: 20 }).query('select pg_sleep(5)')).rejects.toThrow('Query read timeout');
      await expect(open({ statement_timeout: 50 }).query('select pg_sleep(5)')).rejects.toMatchObject({
        code: '57014',
      });
      await expect(open({ verify: (_client, done) => done(new Error('unfit')) }).connect()).rejects.toThrow('unfit');
      const worn = open({ maxUses: 1 });
      const pid = async () => (await worn.query('select pg_backend_pid() pid')).rows[0].pid;
      expect(await pid()).not.toBe(await pid());
      const idle = open({ idleTimeoutMillis: 30, application_name: `idle ${kind}` });
      await idle.query('select pg_backend_pid()');
      const backends = () =>
        yard.home.query('select from pg_stat_activity where application_name = $1', [`idle ${kind}`]);
      await waitFor(async () => idle.totalCount === 0 && (await backends()).rowCount === 0, 'the idle client to go');
    });

    test('fails to connect with the error of the server or the socket', async () => {
      await expect(open({ password: 'wrong' }).query('select 1')).rejects.toMatchObject({ code: '28P01' });
      await expect(open({ database: 'nowhere' }).connect()).rejects.toMatchObject({ code: '3D000' });
      await expect(
        open({ host: '/nowhere', replicas: [], routing: kind === 'routing' }).connect(),
      ).rejects.toMatchObject({ code: 'ENOENT' });
    });

    test('uses TLS and a password function on each node', async () => {
      const pool = open({ password: async () => yard.home.options.password, ssl: { ca: yard.cluster.tlsCertificate } });
      const text = yard.read(', (select ssl from pg_stat_ssl where pid = pg_backend_pid())');
      const route = mode === 'sharding' ? { target: 'replica', shard: 'b' } : { target: 'replica' };
      expect((await pool.query({ text, route })).rows[0]).toMatchObject({
        ssl: true,
        node: kind === 'routing' ? yard.replicas[0].name : 'a',
      });
    });

    test('passes on notices, and reports the loss of an idle connection', async () => {
      const pool = open();
      const pid = await withClient(pool, async (client) => {
        const notice = once(client, 'notice');
        await client.query(`do $$ begin raise notice 'hello'; end $$`);
        expect((await notice)[0].message).toBe('hello');
        return client.processID;
      });
      const reported = once(pool, 'error');
      await yard.home.query('select pg_terminate_backend($1)', [pid]);
      expect((await reported)[0]).toMatchObject({ code: '57P01' });
      expect((await pool.query('select 1')).rowCount).toBe(1);
    });

    test('runs cursors, streams and query objects', () =>
      withClient(open(), async (client) => {
        const cursor = new Cursor(series());
        expect(client.query(cursor)).toBe(cursor);
        const queued = client.query('select 1 x');
        expect(await cursor.read(2)).toEqual([{ g: 1 }, { g: 2 }]);
        await cursor.close();
        expect((await queued).rows).toEqual([{ x: 1 }]);
        expect(await client.query(new QueryStream(series())).toArray()).toHaveLength(250);
        await expect(client.query(new Cursor('select nope')).read(1)).rejects.toMatchObject({ code: '42703' });
        await expect(client.query(new QueryStream('select 1/0')).toArray()).rejects.toMatchObject({ code: '22012' });
        for (const [text, command] of [
          ['begin', 'BEGIN'],
          ['select 1', 'SELECT'],
          ['commit', 'COMMIT'],
        ]) {
          expect((await once(client.query(new pg.Query(text)), 'end'))[0]).toMatchObject({ command });
        }
      }));

    test('copies in and out, and reads what it copied', () =>
      withClient(open({ catchUpMs: 10 }), async (client) => {
        await client.query('delete from bulk');
        await withReplayPaused([yard.cluster.node('a1')], async () => {
          await pipeline(Readable.from(['1\n', '2\n']), client.query(copyFrom('copy bulk from stdin')));
          expect((await client.query(copyTo('copy bulk to stdout')).toArray()).join('')).toBe('1\n2\n');
          await expect(
            pipeline(Readable.from(['x\n']), client.query(copyFrom('copy bulk from stdin'))),
          ).rejects.toMatchObject({ code: '22P02' });
          expect((await client.query('select from bulk')).rowCount).toBe(2);
        });
      }));
  });

  test('a cursor reads from a replica, and one that is closed at once holds nothing', () =>
    withClient(yard.pool(), async (client) => {
      await client.query(new Cursor(yard.read())).close();
      client.query(new QueryStream(yard.read())).destroy();
      const [row] = await client.query(new QueryStream(yard.read())).toArray();
      expect(row.node).toBe(yard.replicas[0].name);
    }));

  test('a stream whose statement fails after its last row gives that error', async () => {
    await yard.everywhere('create table once (x int unique deferrable initially deferred)');
    await withClient(yard.pool(), async (client) => {
      const rows = client.query(new QueryStream('insert into once values (1), (1) returning x')).toArray();
      await expect(rows).rejects.toMatchObject({ code: '23505' });
      expect((await client.query('select from once')).rowCount).toBe(0);
    });
  });

  test('two clients may give one name to different statements', async () => {
    const pool = yard.pool();
    const clients = [await pool.connect(), await pool.connect()];
    for (const [x, client] of clients.entries()) {
      expect((await client.query({ name: 'same', text: `select ${x} x, ${NODE} node` })).rows).toEqual([
        { x, node: 'a1' },
      ]);
      client.release();
    }
  });

  test('an idle timeout beyond what a timer can wait keeps the client, and wakes nobody', async () => {
    const timers = jest.spyOn(globalThis, 'setTimeout');
    const pool = yard.pool({ idleTimeoutMillis: Infinity });
    await pool.query('select');
    const longest = Math.max(...timers.mock.calls.map(([, ms]) => ms));
    timers.mockRestore();
    expect([longest < 2 ** 31, pool.idleCount]).toEqual([true, 1]);
  });

  test('a type that is newer than what the pool knows is parsed all the same', async () => {
    const types = new pg.TypeOverrides();
    const pool = yard.pool({ types, readFrom: 'primary' });
    await pool.query(yard.read());
    await yard.everywhere(`create type fresh as enum ('new')`);
    const { oid } = (await yard.home.query(`select 'fresh'::regtype::oid`)).rows[0];
    types.setTypeParser(oid, (text) => text.toUpperCase());
    const { rows, fields } = await pool.query(yard.read(`, 'new'::fresh`));
    expect([rows[0].fresh, fields[2].dataTypeID]).toEqual(['NEW', oid]);
  });

  test('a type parser registered by OID works on every node', async () => {
    const { oid } = (await yard.home.query(`select 'mood'::regtype::oid`)).rows[0];
    const types = new pg.TypeOverrides();
    types.setTypeParser(oid, (text) => text.toUpperCase());
    await withClient(yard.pool({ types }), async (client) => {
      const text = yard.read(`, 'ok'::mood mood`);
      const result = await client.query(text);
      expect([result.rows[0].mood, result.fields[2].dataTypeID]).toEqual(['OK', oid]);
      expect((await client.query(new QueryStream(text)).toArray())[0].mood).toBe('OK');
    });
  });
});
