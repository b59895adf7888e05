import { rebalance } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { once } from 'node:events';
import { connect } from 'node:net';
import pg from 'pg';
import { Site } from '../moves/site';
import { startGateway } from '../support/gateway';
import { NODE, useYard, withReplayPaused } from '../support/yard';
import {
  bind,
  COPY_DONE,
  copyData,
  execute,
  frame,
  int32,
  parse,
  query,
  RawConnection,
  SYNC,
  TERMINATE,
} from './raw-connection';

const open: { close(): Promise<unknown> }[] = [];
const closing = <T extends (typeof open)[number]>(one: T) => (open.unshift(one), one);
afterEach(async () => {
  for (const one of open.splice(0)) await one.close();
});

async function cancel(port: number, pid: number, secret: number) {
  const socket = connect(port, '127.0.0.1').resume();
  await once(socket.end(frame('', int32(80877102), int32(pid), int32(secret))), 'close');
}

describe('on shards with replicas', () => {
  const yard = useYard('sharding');
  let gateway;
  const client = async () => closing(await RawConnection.open(gateway.options));
  const start = async (limits?) =>
    (gateway = closing(await startGateway(yard.home, { sharding: true, catchUpMs: 1000 }, limits)));
  const onB = async (condition: string) => {
    const sql = `select from pg_stat_activity where pid <> pg_backend_pid() and ${condition}`;
    return (await Promise.all([yard.primary, ...yard.replicas].map((node) => node.query(sql)))).some(
      ({ rowCount }) => rowCount,
    );
  };
  const insert = (id = yard.nextId++, tenant = yard.tenant) => `insert into o (id, tenant) values (${id}, ${tenant})`;
  const count = async (id) => (await yard.primary.query('select from o where id = $1', [id])).rowCount;
  beforeEach(async () => {
    await yard.everywhere('truncate o');
    await yard.primary.query(insert(1));
    await yard.home.query(insert(2, yard.homeTenant));
    await start();
  });

  test('reads go to a replica, and see what anyone has written', async () => {
    const one = await client();
    await waitFor(async () => (await one.send(query(yard.read()))).includes('D b1|1'), 'a read on the replica');
    await withReplayPaused(yard.replicas, async () => {
      await yard.primary.query(insert());
      expect(await one.send(query(yard.read()))).toContain('D b|2');
    });
  });

  describe('in a crowd', () => {
    beforeAll(() =>
      yard.everywhere(`create function loud(n int) returns int language plpgsql stable as $$
        begin if n = 2 then raise notice 'heard'; end if; return n; end $$`),
    );
    const read = (size: number, n = 1) =>
      query(
        `select length(v), loud(0 + ${n}), 10 / (0 + ${n}), v from o, repeat('x', 0 + ${size}) v where tenant = ${yard.homeTenant}`,
      );

    /** Three statements that wait make a crowd. Gives a client whose reads have come to run on another's backend. */
    async function sharing() {
      gateway = closing(await startGateway(yard.home, { sharding: true, readFrom: 'primary' }));
      for (let count = 0; count < 3; count++) (await client()).socket.write(query('select pg_sleep(50)'));
      const one = await client();
      const elsewhere = `select from pg_stat_activity where query like 'select length(v)%77%' and pid <> $1`;
      const isShared = async () => {
        await one.send(read(1));
        expect(await one.send(read(77))).toContain(`D 77|1|10|${'x'.repeat(77)}`);
        return (await yard.home.query(elsewhere, [one.processID])).rowCount;
      };
      await waitFor(isShared, 'a read on a shared connection');
      return one;
    }

    test('a read keeps its own error and its own notice', async () => {
      const one = await sharing();
      expect(await one.send(read(1, 0))).toEqual(['E ERROR 22012', 'Z I']);
      expect((await one.send(read(1, 2))).filter((line) => line[0] === 'N')).toEqual(['N NOTICE 00000 heard']);
    });

    test('a large answer leaves the shared connection, so that it can be held back', async () => {
      const one = await sharing();
      one.skippedBytes = 0;
      expect(await one.send(read(300_000))).toContain('C SELECT 1');
      const own = await yard.home.query('select query from pg_stat_activity where pid = $1', [one.processID]);
      expect([own.rows[0].query, Math.floor(one.skippedBytes / 1000)]).toEqual([
        expect.stringContaining('300000'),
        300,
      ]);
    });
  });

  test('a read-only transaction stays on the primaries, unless its BEGIN asks for a replica', async () => {
    const one = await client();
    const readIn = async (comment, more = '') => {
      await one.send(query(`${comment} begin isolation level repeatable read, read only`));
      return one.send(query(`${yard.read()}; ${more}; commit`));
    };
    await waitFor(
      async () => (await readIn('/* pgyard: target=replica */')).includes('D b1|1'),
      'a read on the replica',
    );
    expect(await readIn('', 'lock o in access share mode')).toEqual(expect.arrayContaining(['D b|1', 'C LOCK TABLE']));
  });

  test.each(['where tenant = :key', ''])(
    'a cancel stops the statement on its shards, and needs the key: %s',
    async (where) => {
      const one = await client();
      const answer = one.send(query(`select pg_sleep(50), ${NODE} from o ${where.replace(':key', `${yard.tenant}`)}`));
      const isSleeping = () => onB(`wait_event = 'PgSleep'`);
      await waitFor(isSleeping, 'the statement to run');
      await cancel(gateway.port, one.processID, one.secretKey ^ 1);
      expect(await isSleeping()).toBe(true);
      await cancel(gateway.port, one.processID, one.secretKey);
      expect(await answer).toEqual(['E ERROR 57014', 'Z I']);
      await waitFor(async () => !(await isSleeping()), 'the shard to stop');
      await cancel(gateway.port, one.processID, one.secretKey);
      expect(await one.send(query('select pg_backend_pid()'))).toContain(`D ${one.processID}`);
    },
  );

  test('a cancel stops a COPY that waits for data', async () => {
    const one = await client();
    await one.sendUntil('G', [query('copy o (id, tenant) from stdin'), copyData(`7\t${yard.tenant}\n`)]);
    await waitFor(() => onB(`query ilike 'copy%' and state = 'active'`), 'the COPY to run');
    await cancel(gateway.port, one.processID, one.secretKey);
    expect(await one.sendUntil('Z', [copyData(`8\t${yard.tenant}\n`), COPY_DONE])).toEqual(['E ERROR 57014', 'Z I']);
    expect(await count(7)).toBe(0);
  });

  // Each gives 3 GB.
  const rows = `select repeat('x', 1000), generate_series(1, 3000000) from o`;
  test.each([`${rows} where tenant = :key`, `copy (${rows} where tenant = :key) to stdout`])(
    'a client that does not read holds its server back: %s',
    async (sql) => {
      const one = await client();
      one.skippedBytes = 0;
      one.socket.pause().write(query(sql.replace(':key', `${yard.tenant}`)));
      await expectStill(gateway);
      expect(await onB(`wait_event = 'ClientWrite'`)).toBe(true);
      one.socket.resume();
      await waitFor(() => one.skippedBytes > 50e6, 'the rows to flow again');
      await one.close();
      await waitFor(
        async () => !(await onB(`state = 'active' and query like '%generate_series%'`)),
        'the statement to end',
      );
    },
  );

  test('a client that does not read holds a scatter back, and in the end loses its connection', async () => {
    await start({ sendTimeoutMs: 2000 });
    const one = await client();
    one.skippedBytes = 0;
    one.socket.pause().write(query(rows));
    await expectStill(gateway);
    await waitFor(() => gateway.connections.size === 0, 'the gateway to let go');
    one.socket.resume();
    expect((await one.sendUntil('Z', [])).at(-1)).toBe('end');
  });

  test('a client that sends without reading is not read', async () => {
    const one = await client();
    one.socket
      .pause()
      .write(Buffer.concat(new Array(2000).fill(query(`select repeat('x', 100000) -- ${'x'.repeat(20_000)}`))));
    await expectStill(gateway);
    expect([...gateway.sockets][0].bytesRead).toBeLessThan(20e6);
  });

  test('a listener that does not read loses its connection, rather than notifications', async () => {
    const one = await client();
    await one.send(query('listen news; commit; begin'));
    await yard.home.query(`select pg_notify('news', n || repeat('x', 7000)) from generate_series(1, 3000) n`);
    expect(await one.sendUntil('Z', [])).toEqual(['E FATAL 54000', 'end']);
  });

  test('a portal that would have to be held whole fails past the limit, and the rest goes on', async () => {
    const one = await client();
    const large = `select repeat('x', 100000), generate_series(1, 1500) from o`;
    await one.send(query('begin'), parse(large), bind([], { portal: 'p' }), execute('p', 1), SYNC);
    expect(await one.send(query('select 1'))).toContain('D 1');
    one.skippedBytes = 0;
    expect(await one.send(execute('p'), SYNC)).toEqual(['E ERROR 54000', 'Z E']);
  });

  test('the next statement reports an error in the rows that are held for a portal', async () => {
    const one = await client();
    const late = `select repeat('x', 1000), 1 / (generate_series(1, 3000) - 2000) from o`;
    await one.send(query(`begin; ${insert(7)}`), parse(late), bind([], { portal: 'p' }), execute('p', 1), SYNC);
    const answer = await one.send(query('select 1'));
    expect(answer).toEqual(['E ERROR 22012', 'Z E']);
    expect(await one.send(query('commit'))).toEqual(['C ROLLBACK', 'Z I']);
  });

  test('what a client sends just before it leaves is run, and what it has not committed is not', async () => {
    (await client()).socket.end(Buffer.concat([query(insert(7)), TERMINATE]));
    (await client()).socket.end(Buffer.concat([parse(insert(8)), bind(), execute(), TERMINATE]));
    (await client()).socket.end(Buffer.concat([parse(insert(9)), bind(), execute()]));
    (await client()).socket.end(
      Buffer.concat([query('copy o (id, tenant) from stdin'), copyData(`10\t${yard.tenant}\n`)]),
    );
    await waitFor(() => gateway.connections.size === 0, 'the sessions to end');
    expect(await Promise.all([7, 8, 9, 10].map(count))).toEqual([1, 0, 0, 0]);
  });

  test('a session ends with an error when a server ends a connection that held its state', async () => {
    const one = await client();
    await one.send(query(`begin; ${insert(7)}`));
    await yard.primary.query(
      `select pg_terminate_backend(pid) from pg_stat_activity where state = 'idle in transaction'`,
    );
    expect(await one.sendUntil('Z', [])).toEqual(['E FATAL 57P01', 'end']);
  });

  test('when the gateway stops, a script goes no further and is rolled back', async () => {
    const one = await client();
    const answer = one.send(
      query(`${insert(7)}; select pg_sleep(50) from o where tenant = ${yard.tenant}; ${insert(8)}`),
    );
    await waitFor(() => onB(`wait_event = 'PgSleep'`), 'the script to run');
    await open.splice(open.indexOf(gateway), 1)[0].close();
    expect(await answer).toEqual(['C INSERT 0 1', 'E FATAL 57P01', 'end']);
    await waitFor(async () => !(await onB(`xact_start is not null and query like '%pg_sleep%'`)), 'the rollback');
    expect(await Promise.all([7, 8].map(count))).toEqual([0, 0]);
  });
});

/** Waits until the gateway's one client has had nothing for a while, and checks how little waits for it. */
async function expectStill({ sockets, connections }) {
  const [[socket], [{ session }]] = [sockets, connections];
  let [last, still] = [0, 0];
  const isStill = () => {
    [last, still] = [socket.bytesWritten, socket.writableNeedDrain && socket.bytesWritten === last ? still + 1 : 0];
    expect(socket.writableLength).toBeLessThan(2e6);
    expect(session.state.portals.latest?.batches.length ?? 0).toBeLessThan(4);
    return still === 10;
  };
  await waitFor(isStill, 'the gateway to stop sending');
}

test('prepared statements and a crowd of readers keep their answers while rows move', async () => {
  const cluster = await startCluster({ shards: { a: {}, b: {} } });
  closing({ close: () => cluster.stop() });
  const site = closing(
    await Site.create(cluster, {
      schema: 'create table account (id int primary key, balance int)',
      rows: 'insert into account select n, 0 from generate_series(1, 200) n',
      tables: { account: { key: 'id' } },
    }),
  );
  const gateway = closing(await startGateway({ options: site.poolConfig() as never }));
  const { host, port, user, password, database } = gateway.options;
  const client = new pg.Client({ host, port, user, password, database });
  await client.connect();
  closing({ close: () => client.end() });
  const expected = new Array(200).fill(0);
  let isMoving = true;
  let isOver = false;
  const crowd = closing({
    pool: new pg.Pool({ host, port, user, password, database }),
    close: () => crowd.pool.on('error', () => undefined).end(),
  });
  const readers = Array.from({ length: 6 }, async (_none, first) => {
    for (let id = first + 1; !isOver; id = ((id + 6) % 200) + 1)
      expect((await crowd.pool.query(`select id from account where id = ${id}`)).rows).toEqual([{ id }]);
  });
  const reading = Promise.allSettled(readers);
  const moving = site
    .add('b')
    .then(() => rebalance(site.options()))
    .finally(() => (isMoving = false));
  for (let turn = 0, after = 0; after < 20; turn++, after += Number(!isMoving)) {
    const id = (turn * 37) % 200;
    const text = 'update account set balance = balance + 1 where id = $1 returning balance';
    expect((await client.query({ name: 'add', text, values: [id + 1] })).rows).toEqual([{ balance: ++expected[id] }]);
    const { rows } = await client.query({ name: 'all', text: 'select balance from account order by id' });
    expect(rows.map(({ balance }) => balance)).toEqual(expected);
  }
  await moving;
  isOver = true;
  expect((await reading).filter(({ status }) => status === 'rejected')).toEqual([]);
  expect((await site.on('b', 'select from account')).length).toBeGreaterThan(50);
});
