import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { SHARDS, ShardsAndOne } from './shards-and-one';

const ROWS = 9000;
const JOBS = Array.from({ length: 12 }, (_, id) => id);
const WORDS = ['apple', 'Apple', 'Äpfel', 'banana', 'Émile', 'zebra', '_under'];

let servers, pool, one;
beforeAll(async () => {
  servers = await ShardsAndOne.start({ shards: { b: { replicas: 1 } } });
  await servers.load({
    sql: ['CREATE TABLE t (id int PRIMARY KEY, word text)', 'CREATE TABLE job (id int PRIMARY KEY)'],
    tables: { t: { key: 'id' }, job: { key: 'id' } },
    rows: {
      t: Array.from({ length: ROWS }, (_, id) => ({ id, word: `${WORDS[id % 7]} ${(id * 7919) % 1000}` })),
      job: JOBS.map((id) => ({ id })),
    },
  });
});
beforeEach(async () => {
  ({ pool, one } = await servers.connect());
});
afterEach(() => servers.disconnect());
afterAll(() => servers?.stop());

const keyOn = (shard, from = 0) => {
  let key = from;
  while (servers.map.ownerOf({ key: 'id', distribution: 'hash' }, 'integer', key) !== shard) key++;
  return key;
};

/** Backends on any node that are in the middle of a statement or transaction which has this text. */
async function busyWith(text: string): Promise<number> {
  const sql = `SELECT FROM pg_stat_activity WHERE state <> 'idle' AND pid <> pg_backend_pid() AND strpos(query, $1) > 0`;
  const results = await Promise.all(servers.cluster.nodes.map((node) => node.query(sql, [text])));
  return results.reduce((sum, { rowCount }) => sum + rowCount, 0);
}

async function withClient(work, from = pool) {
  const client = await from.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

describe('streams', () => {
  test.each([
    'select id from t order by id desc',
    'select id from t order by word, id',
    'select word from t order by lower(word) desc, id offset 2500 limit 4000',
    'select word, count(*) from t group by word order by word',
    'select id, rank() over (order by word) from t order by id',
    'select id from t where id < 0 order by word',
  ])('give the rows of one server: %s', async (text) => {
    const { rows } = await one.query(text);
    await withClient(async (client) => {
      expect(await client.query(new QueryStream(text)).toArray()).toEqual(rows);

      const cursor = client.query(new Cursor(text, [], { rowMode: 'array' }));
      const read = [];
      for (let batch = await cursor.read(700); batch.length > 0; batch = await cursor.read(700)) {
        expect(batch.length).toBe(Math.min(700, rows.length - read.length));
        read.push(...batch);
      }
      expect(read).toEqual(rows.map(Object.values));

      const emitted = [];
      const query = client.query(new pg.Query(text)).on('row', (row) => emitted.push(row));
      await new Promise((resolve, reject) => query.on('end', resolve).on('error', reject));
      expect(emitted).toEqual(rows);
    });
  });

  test.each(['', 'order by id'])(
    'fetch only a little ahead of the reader, past any gather limit: "%s"',
    async (order) => {
      const limited = await servers.connect({ gatherLimit: { rows: 10 } });
      // Each shard would fail on reaching its last rows.
      const text = `select id, 1 / (id / ${ROWS - 100} - 1) from t ${order}`;
      await withClient(async (client) => {
        await client.query('set enable_sort = off');
        const cursor = client.query(new Cursor(text));
        expect(await cursor.read(150)).toHaveLength(150);
        await cursor.close();
        await expect(client.query(new QueryStream(text)).toArray()).rejects.toMatchObject({ code: '22012' });
      }, limited.pool);
    },
  );

  test('closed early, free every connection', async () => {
    const small = await servers.connect({ max: 1 });
    for (const text of ['select id from t order by word -- early', 'select id, rank() over (order by id) from t']) {
      await withClient(async (client) => {
        for await (const row of client.query(new QueryStream(text))) if (row) break;
        await client.query(new Cursor(text)).close();
        expect((await client.query('select count(*)::int n from t')).rows).toEqual([{ n: ROWS }]);
      }, small.pool);
    }
    expect((await busyWith('early')) + (await busyWith('pgyard_'))).toBe(0);
  });

  test('closed early, stop a shard that is still working', async () => {
    await withClient(async (client) => {
      const cursor = client.query(new Cursor('select id, pg_sleep(case when id > 900 then 600 else 0 end) from t'));
      await cursor.read(1);
      await waitFor(async () => (await busyWith('pg_sleep(case')) === SHARDS.length, 'every shard to sleep');
      await cursor.close();
    });
    await waitFor(async () => (await busyWith('pg_sleep(case')) === 0, 'the shards to stop');
  });

  test('closed early, leave their transaction usable', async () => {
    await withClient(async (client) => {
      await client.query('begin');
      const cursor = client.query(new Cursor('select id from t order by word'));
      await cursor.read(1);
      await cursor.close();
      expect((await client.query('select count(*)::int n from t')).rows).toEqual([{ n: ROWS }]);
      expect((await client.query('commit')).command).toBe('COMMIT');
    });
  });

  test('fail, naming the shard, when one is lost while nothing is being read', async () => {
    await withClient(async (client) => {
      const cursor = client.query(new Cursor('select id from t order by id -- doomed'));
      await cursor.read(1);
      const failed = new Promise((resolve) => cursor.on('error', resolve));
      await servers.cluster
        .node('c')
        .query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE '%-- doomed'`);
      expect(await failed).toMatchObject({ shard: 'c' });
      await expect(cursor.read(1)).rejects.toMatchObject({ shard: 'c' });
      await cursor.close();
    });
    await waitFor(async () => (await busyWith('doomed')) === 0, 'the other shards to be let go');
  });
});

describe('freshness', () => {
  test("each shard's part reads the pool's writes while a replica is paused", async () => {
    const replica = servers.cluster.node('b1');
    const nodes = async () =>
      (await pool.query(`select distinct current_setting('cluster_name') node from job order by 1`)).rows
        .map(({ node }) => node)
        .join();
    await waitFor(async () => (await nodes()) === 'a,b1,c', 'a scatter that uses the replica');
    await replica.pauseReplay();
    try {
      await pool.query('insert into job values ($1)', [keyOn('b', 100)]);
      expect((await pool.query('select count(*)::int n from job where id >= 100')).rows).toEqual([{ n: 1 }]);
    } finally {
      await pool.query('delete from job where id = $1', [keyOn('b', 100)]);
      await replica.resumeReplay();
    }
  });

  test("a scatter sees its transaction's own writes", async () => {
    const count = async (client) =>
      (await client.query('select count(*)::int n from job a join job b on a.id = b.id + 0 where a.id >= 200')).rows[0]
        .n;
    await withClient(async (client) => {
      await client.query('begin');
      await client.query('insert into job values ($1)', [keyOn('c', 200)]);
      expect([await count(client), await count(pool)]).toEqual([1, 0]);
      await client.query('rollback');
    });
  });
});

test('many scatters at once share small pools', async () => {
  const small = await servers.connect({ max: 2 });
  const pairs = [['a', 'b'], ['c', 'b'], ['c', 'a'], SHARDS].map((shards) => shards.map((shard) => keyOn(shard)));
  const counts = await Promise.all(
    Array.from({ length: 120 }, (_, index) =>
      small.pool.query('select count(*)::int n from t where id = any($1)', [pairs[index % 4]]),
    ),
  );
  expect(counts.map(({ rows }) => rows[0].n)).toEqual(counts.map((_, index) => pairs[index % 4].length));
});

describe('row locks', () => {
  const lockable = async () => (await pool.query('select id from job for update skip locked')).rowCount;

  test.each([
    ['select id from job where id < 5 order by id for update', 5],
    ['select id from job limit 7 for update', 7],
    ['select id from job limit 0 for update', 0],
  ])('are taken on just the rows returned: %s', async (text, count) => {
    await withClient(async (client) => {
      await client.query('begin');
      expect((await client.query(text)).rowCount).toBe(count);
      expect(await lockable()).toBe(12 - count);
      await client.query('rollback');
    });
  });
});

describe('limits', () => {
  test.each([
    [{ rows: 100 }, '100 rows'],
    [{ bytes: 1000 }, '1000 bytes'],
  ])('gathering past %j stops at once', async (gatherLimit, amount) => {
    const limited = await servers.connect({ gatherLimit });
    const text = 'select count(distinct n + random()) from t, lateral (select generate_series(id, 2000000000) n) s';
    await expect(limited.pool.query(text)).rejects.toMatchObject({
      code: 'PGYARD_GATHER_LIMIT',
      message: expect.stringContaining(amount),
      hint: expect.stringContaining('gatherLimit'),
    });
    await waitFor(async () => (await busyWith('2000000000')) === 0, 'the shards to stop');
    expect((await limited.pool.query('select count(*)::int n from t')).rows).toEqual([{ n: ROWS }]);
  });

  test('scatter can be forbidden', async () => {
    const keyed = await servers.connect({ scatter: false });
    await expect(keyed.pool.query('select count(*) from t')).rejects.toMatchObject({
      code: 'PGYARD_SCATTER_FORBIDDEN',
    });
    expect((await keyed.pool.query('select id from t where id = 3')).rows).toEqual([{ id: 3 }]);
  });
});

describe('a failed shard', () => {
  const failing = `select sum(1 / (id - $1)) from job where id = $1 or pg_sleep(600)::text = ''`;
  const onlyOnC = () => [keyOn('c')];

  test('fails the statement and cancels the rest', async () => {
    await expect(pool.query(failing, onlyOnC())).rejects.toMatchObject({ code: '22012', shard: 'c' });
    await waitFor(async () => (await busyWith('pg_sleep(600)')) === 0, 'the other shards to stop');
  });

  test.each([
    ['is tried again', {}, { rows: [{ all: JOBS }] }],
    ['is named', { readRetries: 0 }, { code: '57P01', shard: 'a' }],
  ])('that loses its connection between its part and the merge %s', async (_name, options, expected) => {
    const { pool } = await servers.connect({ ...options, application_name: 'between' });
    const text = 'select array_agg(id order by id) "all" from job';
    await pool.query(text);
    const blocker = new pg.Client(servers.cluster.node('c').options);
    await blocker.connect();
    try {
      await blocker.query('begin; lock job');
      const outcome = pool.query(text).catch((error) => error);
      const onC = `select from pg_stat_activity where wait_event_type = 'Lock'`;
      await waitFor(async () => (await servers.cluster.node('c').query(onC)).rowCount === 1, 'c to wait');
      const end = `select pg_terminate_backend(pid, 5000) from pg_stat_activity
        where application_name = 'between' and state = 'idle' and query ~* 'job'`;
      await waitFor(async () => (await servers.cluster.node('a').query(end)).rowCount > 0, 'a to finish its part');
      await blocker.query('commit');
      expect(await outcome).toMatchObject(expected);
    } finally {
      await blocker.end();
    }
  });

  test.each([
    ['is tried again', 'select 1', { rows: [{ n: JOBS.length }] }],
    ['fails its transaction', 'begin', { code: 'PGYARD_CONNECTION_LOST' }],
  ])('that drops its connection while it describes a statement %s', async (_name, first, expected) => {
    const opened = [];
    class Client extends pg.Client {
      connect(...args) {
        opened.push(this);
        return super.connect(...args);
      }
    }
    const { pool } = await servers.connect({ Client });
    const home = servers.cluster.node('a');
    const blocker = new pg.Client(home.options);
    await blocker.connect();
    try {
      await withClient(async (client) => {
        await pool.query('select count(*) from job');
        await client.query(first);
        await blocker.query('begin; lock job');
        const outcome = (first === 'begin' ? client : pool).query('select count(id)::int n from job').catch((e) => e);
        const waiting = async () =>
          (await home.query(`select pid from pg_stat_activity where wait_event_type = 'Lock' and query ~ 'int n'`))
            .rows[0]?.pid;
        await waitFor(async () => (await waiting()) !== undefined, 'a to wait');
        const pid = await waiting();
        opened
          .find(({ port, processID }) => port === home.options.port && processID === pid)
          .connection.stream.destroy();
        await blocker.query('commit');
        expect(await outcome).toMatchObject(expected);
      }, pool);
    } finally {
      await blocker.end();
    }
  });

  test('leaves a savepoint to go back to', async () => {
    await withClient(async (client) => {
      await client.query('begin; savepoint before');
      await expect(client.query(failing, onlyOnC())).rejects.toMatchObject({ code: '22012' });
      await client.query('rollback to before');
      expect((await client.query('select count(*)::int n from job')).rows).toEqual([{ n: 12 }]);
      await client.query('commit');
    });
  });

  test('is not left out for an error in the statement', async () => {
    const partial = pool.query({ text: failing, values: onlyOnC(), route: { partial: true } });
    await expect(partial).rejects.toMatchObject({ code: '22012' });
  });

  test('that goes silent in mid-statement is named by a deadline', async () => {
    const impatient = await servers.connect({ nodeTimeoutMs: 4000, readRetries: 0 });
    const outcome = impatient.pool.query('select pg_sleep(601) from job').catch((error) => error);
    await waitFor(async () => (await busyWith('pg_sleep(601)')) === SHARDS.length, 'every shard to sleep');
    await servers.cluster.node('c').pause();
    try {
      expect(await outcome).toMatchObject({ shard: 'c', message: expect.stringContaining('"c"') });
    } finally {
      await servers.cluster.node('c').resume();
      await servers.cluster
        .node('c')
        .query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'`);
    }
    await waitFor(async () => (await busyWith('pg_sleep(601)')) === 0, 'the other shards to stop');
  });

  test.each(['c', 'a'])('%s is named when it is down, and left out only on request', async (down) => {
    const impatient = await servers.connect({ nodeWaitMs: 200 });
    const partial = (text) => impatient.pool.query({ text, route: { partial: true } });
    const others = JOBS.filter((id) => keyOn(down, id) !== id);
    const [list, count] = ['select id from job order by id', 'select count(*)::int n from job'];
    const isWhole = (text) =>
      partial(text).then(
        ({ missingShards }) => missingShards.length === 0,
        () => false,
      );
    await waitFor(async () => (await isWhole(list)) && (await isWhole(count)), 'every shard to answer');

    await servers.cluster.node(down).stop();
    try {
      await expect(impatient.pool.query(count)).rejects.toMatchObject({
        message: expect.stringContaining(`"${down}"`),
      });
      expect(await partial(list)).toMatchObject({ rows: others.map((id) => ({ id })), missingShards: [down] });
      expect(await partial(count)).toMatchObject({ rows: [{ n: others.length }], missingShards: [down] });
    } finally {
      await servers.cluster.node(down).start();
    }
  });
});
