import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { requestFlush } from '../../packages/replica-health/src/probes';
import { MODES, statusOf, useYard, withClient, withCommitUnconfirmed } from '../support/yard';

describe.each(MODES)('nodes that fail, with %s', (mode) => {
  const yard = useYard(mode, {
    replicas: 2,
    settings: { hot_standby_feedback: 'off', max_standby_streaming_delay: '0' },
  });
  const sleeping = async (node) =>
    (await node.query(`select from pg_stat_activity where wait_event = 'PgSleep'`)).rowCount;
  const slowRead = (seconds) => yard.read(`, pg_sleep(${seconds})`);
  const inRotation = (pool, node) =>
    waitFor(() => statusOf(pool, node)?.inRotation === true, `${node.name} to be in use`);

  afterEach(async () => {
    for (const node of yard.cluster.nodes) await node.resume();
    for (const node of yard.cluster.nodes) await node.start();
  });

  test.each([
    ['kill', 'start'],
    ['stop', 'start'],
    ['pause', 'resume'],
  ])('a replica that gets a %s under load costs callers no error, and is used again', async (fault, cure) => {
    const [victim, other] = yard.replicas;
    const pool = yard.pool({ probeIntervalMs: 100 });
    let served = new Set();
    let running = true;
    const callers = Promise.all(
      Array.from({ length: 8 }, async () => {
        while (running) served.add((await pool.query(slowRead(0.005))).rows[0].node);
      }),
    );
    const until = (name) => {
      served = new Set();
      return Promise.race([callers, waitFor(() => served.has(name), `a read on ${name}`)]);
    };
    try {
      await until(victim.name);
      await victim[fault]();
      await waitFor(() => !statusOf(pool, victim).inRotation && statusOf(pool, victim).inFlight === 0, 'it to leave');
      await until(other.name);
      await victim[cure]();
      await until(victim.name);
    } finally {
      running = false;
    }
    await callers;
  });

  test('a read whose replica stops answering is sent elsewhere, long before that replica is given up', async () => {
    const [victim, other] = yard.replicas;
    const pool = yard.pool({ probeIntervalMs: 100, nodeTimeoutMs: 600_000, balancing: 'round-robin' });
    for (const node of yard.replicas) await inRotation(pool, node);
    // Ends on the other, so that the victim is next and has an idle connection.
    for (const { name } of [victim, other])
      await waitFor(async () => (await yard.nodeOf(pool)) === name, `a read on ${name}`);
    await victim.pause();
    expect(await Promise.all([yard.nodeOf(pool), yard.nodeOf(pool)])).toEqual([other.name, other.name]);
  });

  test('a write that stops waiting for its standby is reported as unknown', async () => {
    const pool = yard.pool();
    await yard.insert(pool);
    const outcome = await withCommitUnconfirmed(yard.primary, () => yard.insert(pool));
    expect(outcome).toMatchObject({ code: 'PGYARD_OUTCOME_UNKNOWN' });
  });

  test("a probe's commit waits for no standby", async () => {
    // A probe writes WAL only when it happens to prune a catalog page. The message stands in for that.
    const probe = new pg.Client(yard.primary.options);
    const row = (sql) => probe.query(`select pg_logical_emit_message(true, 'test', ''); ${sql}`);
    const warnings = [];
    await probe.on('notice', ({ message }) => warnings.push(message)).connect();
    const failure = await withCommitUnconfirmed(yard.primary, () => requestFlush({ row })).finally(() => probe.end());
    expect([failure, warnings]).toEqual([undefined, []]);
  });

  test('a stream or a cursor whose connection is lost fails and closes, and its client goes on', () =>
    withClient(yard.pool(), async (client) => {
      const end = `select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'`;
      const failureOf = async (reading) => {
        const failure = reading.catch((error) => error);
        const ended = async () =>
          (await Promise.all(yard.replicas.map((node) => node.query(end)))).some(({ rowCount }) => rowCount);
        await waitFor(ended, 'the read to be ended');
        return (await failure).code;
      };
      expect(await failureOf(client.query(new QueryStream(slowRead(50))).toArray())).toBe('57P01');
      const cursor = client.query(new Cursor(slowRead(50)));
      expect(await failureOf(cursor.read(1))).toBe('57P01');
      await client.query(yard.read());
      await cursor.close();
    }));

  test('a recovery conflict sends a lone read elsewhere', async () => {
    const [victim, other] = yard.replicas;
    const pool = yard.pool();
    await inRotation(pool, victim);
    pool.drainReplica(statusOf(pool, other).name);
    const read = pool.query(
      yard.read(`, pg_sleep(case when current_setting('cluster_name') = '${victim.name}' then 30 end)`),
    );
    await waitFor(() => sleeping(victim), 'the read to start');
    await yard.primary.query('begin; lock table o; select txid_current(); commit');
    expect((await read).rows[0].node).toBe(yard.primary.name);
    expect(await victim.log()).toContain('conflict with recovery');
  });

  test('a primary that goes silent fails its statement by a deadline, as an unknown outcome', async () => {
    const pool = yard.pool({ nodeTimeoutMs: 3000 });
    const write = pool
      .query(`update o set amt = 0 where tenant = ${yard.tenant} and pg_sleep(20) is null`)
      .catch((error) => error);
    await yard.insert(yard.primary);
    await Promise.race([waitFor(() => sleeping(yard.primary), 'the write to start'), write]);
    await yard.primary.pause();
    expect(await write).toMatchObject({ code: 'PGYARD_OUTCOME_UNKNOWN', cause: { code: 'PGYARD_NODE_SILENT' } });
    expect(statusOf(pool, yard.primary)).toMatchObject({ healthy: false, connections: 0 });
    await yard.primary.resume();
    await yard.primary.query(`select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'`);
  });

  test('a statement that outlasts every deadline is left alone on a healthy node', async () => {
    const pool = yard.pool({ nodeTimeoutMs: 2000, nodeWaitMs: 2000 });
    const reads = await Promise.all([
      pool.query(slowRead(3)),
      pool.query({ text: slowRead(3), route: { target: 'primary' } }),
    ]);
    expect(reads.map(({ rowCount }) => rowCount)).toEqual([1, 1]);
  });

  test('a write whose connection drops is reported as unknown, and not sent again', async () => {
    const pool = yard.pool();
    const blocker = new pg.Client(yard.primary.options);
    await blocker.connect();
    await blocker.query('begin; lock table o');
    const id = yard.nextId;
    const write = yard.insert(pool).catch((error) => error);
    const end = `select pg_terminate_backend(pid) from pg_stat_activity where wait_event_type = 'Lock' and query like 'insert%'`;
    try {
      await waitFor(async () => (await yard.primary.query(end)).rowCount > 0, 'the write to wait');
      expect(await write).toMatchObject({ code: 'PGYARD_OUTCOME_UNKNOWN' });
    } finally {
      await blocker.end();
    }
    expect((await yard.find(yard.primary, id)).found).toBe(false);
  });

  test('after an outage with more statements than max, full capacity returns', async () => {
    const pool = yard.pool({ max: 3, nodeWaitMs: 300 });
    await yard.insert(pool);
    await yard.primary.stop();
    await waitFor(() => !statusOf(pool, yard.primary).healthy, 'the outage to be noticed');
    const failures = await Promise.all(Array.from({ length: 20 }, () => yard.insert(pool).catch(({ code }) => code)));
    expect(new Set(failures)).toEqual(new Set(['PGYARD_NO_PRIMARY']));
    await yard.primary.start();
    await inRotation(pool, yard.primary);
    const clients = await Promise.all([pool.connect(), pool.connect(), pool.connect()]);
    for (const client of clients) await client.query('begin');
    await Promise.all(clients.map((client) => yard.insert(client)));
    expect(statusOf(pool, yard.primary)).toMatchObject({ inFlight: 3, waiting: 0 });
    for (const client of clients) client.release(true);
  });

  test('writes that wait for a primary neither starve reads nor fail if it returns in time', async () => {
    const pool = yard.pool({ max: 2, nodeWaitMs: 60_000, consistency: 'eventual', maxLagMs: 600_000 });
    await yard.insert(pool);
    await waitFor(async () => (await yard.nodeOf(pool)) !== yard.primary.name, 'a read on a replica');
    await yard.primary.stop();
    await waitFor(() => !statusOf(pool, yard.primary).healthy, 'the outage to be noticed');
    const writes = Promise.all(Array.from({ length: 10 }, () => yard.insert(pool)));
    expect(await yard.nodeOf(pool)).not.toBe(yard.primary.name);
    await yard.primary.start();
    for (const id of await writes) expect((await yard.find(yard.primary, id)).found).toBe(true);
    await waitFor(() => pool.totalCount <= 2, 'the extra client to go');
  });

  test('the queue is bounded', async () => {
    const pool = yard.pool({ max: 1, maxQueue: 2 });
    await yard.nodeOf(pool);
    const outcomes = await Promise.all(
      [1, 2, 3, 4].map(() =>
        yard.nodeOf(pool).then(
          () => 'ok',
          ({ code }) => code,
        ),
      ),
    );
    expect(outcomes).toEqual(['ok', 'ok', 'ok', 'PGYARD_QUEUE_FULL']);
  });

  test('a hedged read takes the first answer and cancels the other', async () => {
    const [slow, quick] = yard.replicas;
    const pool = yard.pool({ hedgeAfterMs: 50, balancing: 'round-robin' });
    for (const node of yard.replicas) await inRotation(pool, node);
    const text = yard.read(`, pg_sleep(case when current_setting('cluster_name') = '${slow.name}' then 50 end)`);
    for (let count = 0; count < 4; count++) expect((await pool.query(text)).rows[0].node).toBe(quick.name);
    await waitFor(async () => !(await sleeping(slow)), 'the slow reads to be cancelled', 20_000);
  });

  test('fall-back to the primary can be capped, or turned off', async () => {
    const drained = async (options) => {
      const pool = yard.pool(options);
      await pool.ready();
      for (const node of yard.replicas) pool.drainReplica(statusOf(pool, node).name);
      return pool;
    };
    const none = await drained({ primaryFallback: false, nodeWaitMs: 200 });
    await expect(yard.nodeOf(none)).rejects.toMatchObject({ code: 'PGYARD_NO_REPLICA' });
    await withClient(none, (client) => yard.insert(client));
    const capped = await drained({ primaryFallback: 1, nodeWaitMs: 30_000 });
    const spans = await Promise.all(
      [1, 2, 3].map(
        async () => (await capped.query(yard.read(', now() began, pg_sleep(0.05), clock_timestamp() ended'))).rows[0],
      ),
    );
    spans.sort((a, b) => a.began - b.began);
    expect([spans[1].began >= spans[0].ended, spans[2].began >= spans[1].ended]).toEqual([true, true]);
  });
});
