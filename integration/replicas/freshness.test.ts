import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { fork } from 'node:child_process';
import pg from 'pg';
import { MODES, statusOf, useYard, withClient, withReplayPaused } from '../support/yard';

describe.each(MODES)('fresh reads, with %s', (mode) => {
  const yard = useYard(mode);
  const onPrimary = () => ({ node: yard.primary.name, found: true });
  const onReplica = (found) => ({ node: yard.replicas[0].name, found });
  const paused = (work) => withReplayPaused(yard.replicas, work);
  /** A pool that has seen its replica caught up, and allows it far more lag than a test takes. */
  const warmPool = async (options = {}) => {
    const pool = yard.pool({ maxLagMs: 600_000, catchUpMs: 20, ...options });
    await waitFor(async () => (await yard.nodeOf(pool)) !== yard.primary.name, 'a read on the replica');
    return pool;
  };

  test.each([
    ['a statement', (pool) => yard.insert(pool)],
    [
      'a transaction',
      (pool) =>
        withClient(pool, async (client) => {
          await client.query('begin');
          const id = await yard.insert(client);
          await client.query('commit');
          return id;
        }),
    ],
    [
      'an asynchronous commit',
      (pool) =>
        withClient(pool, async (client) => {
          await client.query('set synchronous_commit = off');
          return yard.insert(client);
        }),
    ],
  ])('reads what %s wrote while replay is paused', async (_name, write) => {
    const pool = await warmPool();
    await paused(async () => {
      const id = await write(pool);
      expect(await yard.find(pool, id)).toEqual(onPrimary());
      expect(await yard.find(pool, id, { route: { consistency: 'eventual' } })).toEqual(onReplica(false));
      expect(await yard.find(pool, id, { route: { consistency: 'eventual', maxLagMs: 0 } })).toEqual(onPrimary());
    });
  });

  test('an asynchronous commit is seen although its WAL has not been flushed', async () => {
    const pool = await warmPool({ options: '-c synchronous_commit=off' });
    await yard.primary.configure({ wal_writer_delay: '2s' });
    try {
      for (let count = 0; count < 20; count++)
        expect((await yard.find(pool, await yard.insert(pool))).found).toBe(true);
    } finally {
      await yard.primary.configure({ wal_writer_delay: null });
    }
  });

  test("'strong' sees anyone's write, and the default does not wait for it", async () => {
    const pool = await warmPool();
    await paused(async () => {
      const id = await yard.insert(yard.primary);
      expect(await yard.find(pool, id)).toEqual(onReplica(false));
      expect(await yard.find(pool, id, { route: { consistency: 'strong' } })).toEqual(onPrimary());
    });
  });

  test("a scope sees its own writes and its inner scopes', and does not wait for others'", async () => {
    const pool = await warmPool({ max: 2 });
    await paused(async () => {
      const id = await pool.scope(async () => {
        const written = await pool.scope(() => yard.insert(pool));
        expect(await yard.find(pool, written)).toEqual(onPrimary());
        expect(await pool.scope(() => yard.find(pool, written))).toEqual(onPrimary());
        return written;
      });
      expect(await pool.scope(() => yard.find(pool, id))).toEqual(onReplica(false));
      expect(await yard.find(pool, id)).toEqual(onPrimary());
    });
  });

  test('a token carries a write to another pool, and on from there', async () => {
    const [writer, reader] = [await warmPool(), await warmPool()];
    const { id, token } = await paused(async () => {
      const made = await writer.scope(async () => ({ id: await yard.insert(writer), token: await writer.token() }));
      expect(made.token).toMatch(/^[\w-]{1,64}$/);
      expect(await reader.scope(() => yard.find(reader, made.id), made)).toEqual(onPrimary());
      const passedOn = await reader.scope(() => reader.token(), made);
      expect(await reader.scope(() => yard.find(reader, made.id), { token: passedOn })).toEqual(onPrimary());
      return made;
    });
    await waitFor(
      async () => (await reader.scope(() => yard.find(reader, id), { token })).node !== yard.primary.name,
      'the replica',
    );
  });

  test('a token from a pool that does not route is honoured', async () => {
    const [plain, reader] = [new Pool(yard.primary.options), await warmPool()];
    await paused(async () => {
      const id = await yard.insert(plain);
      expect(await reader.scope(() => yard.find(reader, id), { token: await plain.token() })).toEqual(onPrimary());
    });
    await plain.end();
  });

  test('a forged or foreign token gets the primary', async () => {
    const { encodeToken, decodeToken } = await import('../../packages/router/src/cluster/freshness/token');
    const pool = await warmPool();
    await yard.insert(pool);
    const real = await pool.token();
    const [entry] = decodeToken(real);
    const altered = (change) => encodeToken([{ ...entry, ...change }]);
    const tokens = [
      'junk',
      real.slice(1),
      'A'.repeat(100_000),
      altered({ lsn: 1n << 60n }),
      altered({ system: 1 }),
      altered({ shard: 1 }),
      altered({ timeline: 9 }),
    ];
    for (const token of tokens) expect(await pool.scope(() => yard.nodeOf(pool), { token })).toBe(yard.primary.name);
    expect(() => pool.scope(() => undefined, { token: 5 })).toThrow(
      expect.objectContaining({ code: 'PGYARD_TOKEN_INVALID' }),
    );
  });

  test.each([
    ['is idle', async () => undefined],
    ['is at the start of a WAL segment', () => yard.primary.query('select pg_switch_wal()')],
    [
      'has an open transaction with unflushed WAL',
      async (client) => {
        await client.query('begin');
        await yard.insert(client);
      },
    ],
  ])('the replica stays in use while the primary %s', async (_name, prepare) => {
    const client = new pg.Client(yard.primary.options);
    await client.connect();
    try {
      const pool = await warmPool({ maxLagMs: 300, catchUpMs: 1000 });
      await prepare(client);
      const since = performance.now();
      await waitFor(
        () => performance.now() - since > 700 && statusOf(pool, yard.replicas[0]).lagMs < 300,
        'longer than maxLagMs',
        10_000,
      );
      await waitFor(
        async () => (await yard.nodeOf(pool, { route: { consistency: 'strong' } })) !== yard.primary.name,
        'the replica',
        5000,
      );
    } finally {
      await client.end();
    }
  });

  test('a replica whose WAL stream is cut leaves the rotation, and comes back', async () => {
    const [replica] = yard.replicas;
    const pool = await warmPool({ maxLagMs: 300, consistency: 'eventual' });
    const { primary_conninfo } = (await replica.query('show primary_conninfo')).rows[0];
    await replica.configure({ primary_conninfo: '' });
    try {
      await waitFor(async () => (await yard.insert(pool), !statusOf(pool, replica).inRotation), 'it to leave');
      expect(await yard.nodeOf(pool)).toBe(yard.primary.name);
      expect(statusOf(pool, replica)).toMatchObject({ healthy: true, lagMs: expect.any(Number) });
    } finally {
      await replica.configure({ primary_conninfo });
    }
    await waitFor(async () => (await yard.nodeOf(pool)) === replica.name, 'it to come back');
  });

  test('a lag probe that throws means an unknown lag', async () => {
    await yard.everywhere('create role plain login password $$plain$$; grant select on o to plain');
    const pool = await warmPool({ user: 'plain', password: 'plain', consistency: 'eventual' });
    await yard.everywhere('revoke execute on function pg_last_wal_replay_lsn from public');
    await waitFor(() => statusOf(pool, yard.replicas[0]).error !== undefined, 'the probe to fail');
    expect(statusOf(pool, yard.replicas[0])).toMatchObject({ lagMs: null, lagBytes: null, inRotation: false });
    expect(await yard.nodeOf(pool)).toBe(yard.primary.name);
  });

  describe.each(['read-your-writes', 'strong'])("16 callers with 10%% writes, at '%s'", (consistency) => {
    let child;
    const outsideWriter = () => {
      const env = { ...process.env, WRITER: JSON.stringify(yard.primary.options) };
      const answers = new Map();
      child = fork(`${__dirname}/outside-writer.cjs`, { env, execArgv: [] }).on('message', (id) => answers.get(id)());
      return {
        query: (text, values) =>
          new Promise((resolve) => answers.set(values[0], resolve) && child.send({ text, values })),
      };
    };
    afterEach(() => child?.kill());

    const run = async (rounds, catchUpMs) => {
      const pool = await warmPool({ max: 16, consistency, catchUpMs });
      // 'strong' must see writes of which the pool knows nothing.
      const writer = consistency === 'strong' ? outsideWriter() : pool;
      let latest = await yard.insert(writer);
      const reads = [];
      const caller = async (offset) => {
        for (let round = 0; round < rounds; round++) {
          if ((round + offset) % 10 === 0) latest = await yard.insert(writer);
          else reads.push(await yard.find(pool, latest));
        }
      };
      return async () => {
        await Promise.all(Array.from({ length: 16 }, (_, offset) => caller(offset)));
        expect(reads.filter(({ found }) => !found)).toEqual([]);
        return reads.filter(({ node }) => node !== yard.primary.name).length / reads.length;
      };
    };

    test('see nothing stale while replay runs, and mostly read from the replica', async () => {
      expect(await (await run(60, 2000))()).toBeGreaterThanOrEqual(0.8);
    });

    test('see nothing stale while replay is delayed', async () => {
      const load = await run(40, 15);
      await yard.replicas[0].configure({ recovery_min_apply_delay: '40ms' });
      await load().finally(() => yard.replicas[0].configure({ recovery_min_apply_delay: null }));
    });

    test('see nothing stale while replay is paused', () => run(30, 15).then(paused));
  });
});
