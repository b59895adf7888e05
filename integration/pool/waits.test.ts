import { waitFor } from '@pgyard/sandbox';
import { Socket } from 'node:net';
import pg from 'pg';
import { outcomeOf, useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

// The shards are databases of one server, where they can wait for each other too.
const twins = useTwins(
  `create table p (id int, org int, name text);
   create table c (id int, org int, p_id int);
   create table ticket (id serial, org int);
   create view every_p as select * from p`,
  [sharded('p', 'org'), sharded('c', 'org'), sharded('ticket', 'org')],
  { onOneServer: true },
);
const orgs = { a: 0, b: 0, c: 0 };
const home = () => twins.cluster.node('a');

beforeAll(async () => {
  for (const name of ['a', 'b', 'c']) orgs[name] = tenantOn(twins.map, name);
  const rows = `insert into p values ${Object.values(orgs).map((org) => `(${org}, ${org})`)};
    insert into c values ${Object.values(orgs).map((org) => `(${org}, ${org}, ${org})`)}`;
  await Promise.all([twins.pool().query(rows), twins.plain.query(rows)]);
});

const sleepers = async () => (await home().query(`select from pg_stat_activity where wait_event = 'PgSleep'`)).rowCount;
const asleep = () => waitFor(async () => (await sleepers()) > 0, 'a statement to sleep');
const rowLocks = async () =>
  (await twins.onEachShard(`select from pg_locks where relation = 'p'::regclass and mode = 'RowExclusiveLock'`)).flat()
    .length;

describe('on a new pool', () => {
  const join = () => `from p join c on c.p_id = p.id where p.org = ${orgs.a}`;

  test('a join across shards is answered inside a transaction', () =>
    withClient(twins.pool(), async (client) => {
      await client.query('begin');
      expect(await outcomeOf(client, `select * ${join()}`)).toEqual(await outcomeOf(twins.plain, `select * ${join()}`));
      await client.query('commit');
    }));

  test('so it is in the subquery of a lone UPDATE', async () => {
    const { rowCount } = await twins.pool().query(`update p set name = 'x' where id in (select c.id ${join()})`);
    expect(rowCount).toBe(1);
  });
});

describe('shards that share a server', () => {
  test.each([
    'begin; analyze; commit',
    'select 1; analyze',
    'begin; analyze (verbose false) pg_database, p; commit',
    `begin; analyze pg_authid; comment on table pg_database is null; commit`,
  ])('do not wait for each other in: %s', async (script) => {
    await twins.onEachShard(`delete from pg_statistic where starelid = 'p'::regclass`);
    await twins.pool().query(script);
    const statistics = await twins.onEachShard(`select from pg_statistic where starelid = 'p'::regclass limit 1`);
    expect(statistics.flat()).toHaveLength(script.includes('pg_authid') ? 0 : 3);
  });

  test('end a wait for each other that cannot be avoided with an error that names it', async () => {
    await home().query('create role guest; grant connect on database a to guest');
    await expect(twins.pool().query('drop owned by guest')).rejects.toMatchObject({
      code: 'PGYARD_SELF_WAIT',
      message: expect.stringMatching(/shard "b".*shard "a"/),
    });
    await home().query(`set lock_timeout = '10s'; drop owned by guest; drop role guest; reset lock_timeout`);
  });
});

test('a deadlock ends although both sides wait in scatters', async () => {
  const pool = twins.pool();
  const clients = [await pool.connect(), await pool.connect()];
  await clients[0].query(`begin; select from p where org = ${orgs.a} for update`);
  await clients[1].query(`begin; select from p where org = ${orgs.b} for update`);
  const codes = clients.map(async (client) => {
    const { code } = await outcomeOf(client, 'select from p for update');
    await client.query('rollback');
    client.release();
    return code;
  });
  expect((await Promise.all(codes)).sort()).toEqual(['40P01', undefined]);
});

describe('statement_timeout', () => {
  // Each shard takes 0.4 s, one after the other.
  const SLOW = `update p set name = 'slow' where pg_sleep(0.4) is not null`;
  const timedOut = { code: '57014', message: 'canceling statement due to statement timeout' };
  const changed = async () => (await twins.onEachShard(`select from p where name = 'slow'`)).flat().length;

  test.each([
    ['a pool option', { statement_timeout: 1000 }, 'select 1'],
    ['a start-up option', { options: '-c statement_timeout=1s' }, 'select 1'],
    ['SET', {}, `set statement_timeout = '1s'`],
    ['SET LOCAL', {}, 'begin; set local statement_timeout = 1000'],
    ['set_config', {}, `begin; select set_config('statement_timeout', '1000', true)`],
    [
      'a SET that outlives a savepoint',
      {},
      'begin; set statement_timeout = 1000; savepoint s; set statement_timeout = 0; rollback to s',
    ],
  ])('bounds all the steps of a write, as %s', (_how, options, setUp) =>
    withClient(twins.pool(options), async (client) => {
      await client.query(setUp);
      await expect(client.query(SLOW)).rejects.toMatchObject(timedOut);
      expect(await rowLocks()).toBe(0);
      await client.query('commit');
      expect(await changed()).toBe(0);
    }),
  );

  test('bounds all the steps of a read', async () => {
    const step = (table) => `(select sum(id) n from ${table} where pg_sleep(0.4) is not null)`;
    const text = `select * from ${step('p')} x, ${step('c')} y, ${step('p')} z`;
    await expect(twins.pool({ statement_timeout: 1000 }).query(text)).rejects.toMatchObject(timedOut);
  });

  test('holds for each statement of a script, and can be turned off', () =>
    withClient(twins.pool({ statement_timeout: 1000 }), async (client) => {
      expect(await client.query('select pg_sleep(0.4); '.repeat(3))).toHaveLength(3);
      await client.query(`begin; set local statement_timeout = 0; ${SLOW}; rollback`);
    }));

  test('bounds a wait for a look-up of the schema', async () => {
    const locker = new pg.Client(home().options);
    await locker.connect();
    try {
      await locker.query('begin; lock every_p');
      const waiting = twins.pool({ statement_timeout: 100 }).query('select * from every_p');
      await expect(waiting).rejects.toMatchObject({ ...timedOut, detail: expect.stringContaining('look-up') });
    } finally {
      await locker.end();
    }
  });

  test('bounds a wait for ids, and frees the locks of the transaction', async () => {
    const locker = new pg.Client(home().options);
    await locker.connect();
    try {
      await withClient(twins.pool({ statement_timeout: 300 }), async (client) => {
        await client.query(`begin; update p set name = name where org = ${orgs.b}; select from ticket`);
        await locker.query('begin; alter sequence ticket_id_seq cache 1');
        await expect(client.query('insert into ticket (org) values (1)')).rejects.toMatchObject(timedOut);
        expect(await rowLocks()).toBe(0);
        await client.query('rollback');
      });
    } finally {
      await locker.end();
    }
  });
});

test('query_timeout bounds all the steps of a write', async () => {
  const slow = twins.pool({ query_timeout: 1000 }).query(`update p set name = 'late' where pg_sleep(0.4) is not null`);
  await expect(slow).rejects.toThrow('Query read timeout');
  await waitFor(async () => (await rowLocks()) === 0, 'its locks to go');
  expect((await twins.onEachShard(`select from p where name = 'late'`)).flat()).toEqual([]);
});

test('a statement whose answer never comes ends, and frees its locks', async () => {
  // One connection swallows what it is sent, as after a firewall has forgotten it. The others go on.
  const stream = () => {
    const socket = new Socket();
    const write = (data, ...rest) =>
      String(data).includes('swallowed') || Socket.prototype.write.call(socket, data, ...rest);
    return socket.once('connect', () => (socket.write = write));
  };
  await withClient(twins.pool({ stream, nodeTimeoutMs: 2000 }), async (client) => {
    await client.query(`begin; update p set name = name where org = ${orgs.a}`);
    await expect(client.query(`select 'swallowed' from p where org = ${orgs.b}`)).rejects.toMatchObject({
      code: 'PGYARD_STALLED',
      message: expect.stringContaining('shard "b"'),
    });
    await waitFor(async () => (await rowLocks()) === 0, 'its locks to go');
  });
});

describe("a client's processID", () => {
  const cancelled = { code: '57014', message: 'canceling statement due to user request' };

  test.each([
    ['after BEGIN', 'begin', () => 'select pg_sleep(30)'],
    ['for a statement on another shard', 'begin', () => `select pg_sleep(30) from p where org = ${orgs.b}`],
    ['for a scatter', 'begin', () => 'select pg_sleep(30) from p where id > 1'],
    ['before any statement', '', () => `select pg_sleep(30) from p where org = ${orgs.c}`],
  ])('cancels its statement %s', async (_when, first, statement) => {
    const pool = twins.pool();
    await withClient(pool, async (client) => {
      if (first) await client.query(first);
      const pid = client.processID;
      const outcome = client.query(statement()).catch((error) => error);
      await asleep();
      expect((await pool.query('select pg_cancel_backend($1) as sent', [pid])).rows).toEqual([{ sent: true }]);
      expect(await outcome).toMatchObject(cancelled);
      await client.query('rollback');
      expect((await client.query('select pg_backend_pid() as pid')).rows).toEqual([{ pid }]);
    });
  });

  test('is what pg_backend_pid() gives, also in a transaction that began on another shard', async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query(`begin; select from p where org = ${orgs.b}`);
      const [{ pid }] = (await client.query('select pg_backend_pid() as pid')).rows;
      const outcome = client.query(`select pg_sleep(30) from p where org = ${orgs.b}`).catch((error) => error);
      await asleep();
      await twins.pool().query(`select pg_cancel_backend(${pid})`);
      expect(await outcome).toMatchObject(cancelled);
      expect(client.processID).toBe(pid);
      await client.query('rollback');
    });
  });

  test('lets any session cancel it on the home shard, and end it wherever it runs', () =>
    withClient(twins.pool(), async (client) => {
      await client.query('begin');
      const pid = client.processID;
      const first = client.query('select pg_sleep(30)').catch((error) => error);
      await asleep();
      await home().query('select pg_cancel_backend($1)', [pid]);
      expect(await first).toMatchObject(cancelled);
      await client.query('rollback');
      const second = client.query(`select pg_sleep(30) from p where org = ${orgs.b}`).catch((error) => error);
      await asleep();
      await home().query('select pg_terminate_backend($1)', [pid]);
      expect(await second).toMatchObject({ code: '57P01' });
      await waitFor(async () => (await sleepers()) === 0, 'the statement to stop');
    }));
});
