import { fork } from 'node:child_process';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';

import { move } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { IS_MAP_VERSION_LOCK_SQL, MOVE_FENCE } from '@pgyard/shard-map/internal';
import Cursor from 'pg-cursor';
import { to as copyTo } from 'pg-copy-streams';

import { NODE, tenantOn, withClient, withReplayPaused } from '../support/yard';
import { around, MAX_PAUSE_MS, Site } from './site';

const TENANTS = 100;
const COUNT = 'SELECT count(*)::int AS n FROM o';
const LONG_TRANSACTIONS = `SELECT FROM pg_stat_activity WHERE xact_start < now() - interval '1 s' AND state ~ 'idle'`;
const BUMP = 'UPDATE o SET amt = amt + 1 WHERE tenant = $1 RETURNING amt';

let cluster, site, onA, onB;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: { replicas: 1 } } });
  site = await Site.create(cluster, {
    schema: `CREATE TABLE o (id serial PRIMARY KEY, tenant int NOT NULL, amt int DEFAULT 0);
      CREATE VIEW every_o AS SELECT * FROM o; CREATE TABLE note (id int);
      CREATE FUNCTION touch_all() RETURNS int LANGUAGE sql
        AS 'WITH u AS (UPDATE o SET amt = amt RETURNING 1) SELECT count(*)::int FROM u'`,
    tables: { o: { key: 'tenant' } },
    shards: ['a', 'b'],
  });
  await site.pool().query(`INSERT INTO o (tenant) SELECT generate_series(1, ${TENANTS})`);
});
beforeEach(async () => {
  const map = await site.map();
  [onA, onB] = [tenantOn(map, 'a'), tenantOn(map, 'b')];
});
afterEach(() => site.close());
afterAll(() => cluster?.stop());

const amountOn = async (shard, tenant) =>
  (await site.on(shard, 'SELECT amt FROM o WHERE tenant = $1', [tenant]))[0]?.amt;
const isGateClosed = async (shard) =>
  (
    await site.on(
      shard,
      `SELECT FROM pg_locks WHERE (classid::int8 << 32 | objid::int8) = ${MOVE_FENCE.cutoverLock} AND mode = 'ExclusiveLock' AND granted`,
    )
  ).length > 0;

test('no kind of statement sees or changes a stray, before the cutover or after it', async () => {
  const pool = site.pool();
  const check = (holder, key) => async () => {
    const map = await site.map();
    await waitFor(() => pool.status().mapVersion === map.version, 'the new map');
    const placement = { kind: 'sharded', key: 'tenant', distribution: 'hash' } as const;
    const tenants = Array.from({ length: TENANTS }, (_, index) => index + 1);
    const owned = tenants.filter((tenant) => map.ownerOf(placement, 'integer', tenant) === holder).length;
    expect((await site.on(holder, COUNT))[0].n).toBeGreaterThan(owned);

    const count = async (text, more = {}) => (await pool.query({ text, ...more })).rows[0].n;
    expect(await count(COUNT)).toBe(TENANTS);
    expect(await count(`${COUNT} WHERE tenant = ANY ($1)`, { values: [[onA, onB]] })).toBe(2);
    expect(await count(COUNT, { route: { key }, name: 'count' })).toBe(owned);
    expect(await count('SELECT count(*)::int AS n FROM every_o', { route: { shard: holder } })).toBe(owned);
    expect(await count('SELECT touch_all() AS n', { route: { key } })).toBe(owned);
    for (const sql of ['UPDATE o SET amt = amt', 'UPDATE every_o SET amt = amt', 'SELECT FROM o FOR UPDATE']) {
      expect((await pool.query(sql)).rowCount).toBe(TENANTS);
    }
    await withClient(pool, async (client) => {
      await client.query('BEGIN');
      expect((await client.query('INSERT INTO note SELECT id FROM o')).rowCount).toBe(TENANTS);
      expect(await client.query(new Cursor('SELECT id FROM o')).read(1000)).toHaveLength(TENANTS);
      await pool.withRoute({ shard: holder }, async () => {
        expect(await client.query(new Cursor('SELECT id FROM o')).read(1000)).toHaveLength(owned);
        expect((await text(client.query(copyTo('COPY o TO STDOUT')))).match(/\n/g)).toHaveLength(owned);
      });
      expect((await client.query('DELETE FROM o')).rowCount).toBe(TENANTS);
      await client.query('ROLLBACK');
    });
  };
  const staying = tenantOn(await site.map(), 'a', onA);
  expect(around(staying)).not.toEqual(around(onA));
  await move(around(onA), 'b', site.options({ compare: check('b', onB), clean: check('a', staying) }));
  expect.assertions(29);
});

test('a long transaction on the source delays the cutover and nothing else, and commits on the owner', async () => {
  const pool = site.pool();
  const client = await pool.connect();
  let amount;
  const hooks = {
    async 'cut-over'() {
      await client.query('BEGIN');
      [{ amt: amount }] = (await client.query(BUMP, [onB])).rows;
      await waitFor(async () => (await site.on('b', LONG_TRANSACTIONS)).length > 0, 'it to be long');
    },
  };
  const options = site.options(hooks, { maxPauseMs: 1000 });
  const onProgress = async (progress) => {
    await options.onProgress(progress);
    if (!amount || !progress.waitingFor?.includes('a long transaction')) return;
    expect(await isGateClosed('b')).toBe(false);
    expect((await pool.query(COUNT)).rows[0].n).toBe(TENANTS);
    await client.query('COMMIT');
  };
  await move(around(onB), 'a', { ...options, onProgress }).finally(() => client.release());
  expect([await amountOn('a', onB), await amountOn('b', onB)]).toEqual([amount, undefined]);
});

test('a transaction that has only been to the target goes on to write the rows that arrive', async () => {
  const pool = site.pool();
  const bump = (client, tenant) => client.query({ name: 'bump', text: BUMP, values: [tenant] });
  const before = await amountOn('a', onA);
  await withClient(pool, async (client) => {
    const hooks = {
      async 'cut-over'() {
        await client.query('BEGIN');
        await bump(client, onB);
        await bump(client, onB);
      },
      async clean() {
        expect((await bump(client, onA)).rows).toEqual([{ amt: before + 1 }]);
        await client.query('COMMIT');
      },
    };
    await move(around(onA), 'b', site.options(hooks));
  });
  expect(await amountOn('b', onA)).toBe(before + 1);
});

test('reads of its own writes, by token and by a new pool, avoid a replica that lacks the move', async () => {
  const [writer, reader] = [site.pool({ catchUpMs: 10 }), site.pool({ catchUpMs: 10, maxLagMs: 600_000 })];
  const read = async (pool) => (await pool.query(`SELECT amt, ${NODE} AS node FROM o WHERE tenant = $1`, [onB])).rows;
  await waitFor(async () => (await read(reader))[0].node === 'b1', 'reads on the replica');
  await withReplayPaused([cluster.node('a1'), cluster.node('b1')], async () => {
    const [{ amt }] = (await writer.query(BUMP, [onB])).rows;
    const token = await writer.token();
    await move(around(onB), 'a', site.options());
    expect(await read(writer)).toEqual([{ amt, node: 'a' }]);
    expect(await reader.scope(() => read(reader), { token })).toEqual([{ amt, node: 'a' }]);
    expect(await read(site.pool({ consistency: 'eventual', maxLagMs: 600_000 }))).toEqual([{ amt, node: 'a' }]);
  });
});

test('a move waits for a replica that is far behind, and a snapshot of the target holds off its cutover', async () => {
  const pool = site.pool();
  const replica = cluster.node('b1');
  const waits = [];
  await replica.pauseReplay();
  await withClient(pool, async (client) => {
    const amounts = async () => (await client.query('SELECT amt FROM o WHERE tenant = $1', [onA])).rows;
    const before = await amounts();
    const snapshot = async () => {
      await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
      await client.query('SELECT FROM o WHERE tenant = $1', [onB]);
      await waitFor(async () => (await site.on('b', LONG_TRANSACTIONS)).length > 0, 'it to be long');
    };
    const options = site.options({ 'cut-over': snapshot }, { maxLagBytes: 1, maxPauseMs: 1000 });
    const onProgress = async (progress) => {
      await options.onProgress(progress);
      if (!progress.waitingFor) return;
      waits.push(progress.waitingFor);
      await replica.resumeReplay();
      if (!progress.waitingFor.includes('a long transaction')) return;
      expect([progress.step, await amounts()]).toEqual(['cut-over', before]);
      await client.query('COMMIT');
    };
    await move(around(onA), 'b', { ...options, onProgress });
  });
  expect(waits).toContainEqual(expect.stringContaining(`${replica.options.port}/${site.database}) to catch up`));
  expect(waits).toContainEqual(expect.stringContaining('a long transaction'));
});

test('a mover that freezes with the gate closed holds statements only for a moment', async () => {
  const pool = site.pool();
  // It has no stamps yet, so it meets the gate even if the mover freezes before it can ask for them back.
  const other = site.pool();
  await other.ready();
  const selection = around(onA);
  const argument = { url: site.url('a'), selection, to: 'b', limits: { maxPauseMs: MAX_PAUSE_MS }, stopAt: 'cut-over' };
  const mover = fork(join(__dirname, 'mover.cjs'), [JSON.stringify(argument)]);
  try {
    await new Promise((resolve) => mover.once('message', resolve));
    await withClient(pool, async (client) => {
      // It keeps the gate closed for long enough to be caught so.
      await client.query(`BEGIN; SELECT FROM o WHERE tenant = ${onA}`);
      mover.send('go on');
      await waitFor(() => isGateClosed('a'), 'the gate to close');
      mover.kill('SIGSTOP');
      await client.query('COMMIT');
    });
    let isHeld = true;
    const held = other.query(BUMP, [onA]).finally(() => (isHeld = false));
    await Promise.all([other.query('INSERT INTO note VALUES (1)'), other.query(BUMP, [onB])]);
    expect(isHeld).toBe(true);
    const [{ amt }] = (await held).rows;
    mover.kill('SIGCONT');
    await waitFor(() => mover.exitCode !== null, 'the mover to finish');
    expect([mover.exitCode, await amountOn('b', onA)]).toEqual([0, amt]);
  } finally {
    mover.kill('SIGKILL');
  }
});

test('Ctrl-C with the gate closed opens it, and the move can be finished', async () => {
  const pool = site.pool();
  const selection = around(onA);
  const argument = { url: site.url('a'), selection, to: 'b', limits: { maxPauseMs: 20_000 }, stopAt: 'cut-over' };
  const mover = fork(join(__dirname, 'mover.cjs'), [JSON.stringify(argument)]);
  try {
    await new Promise((resolve) => mover.once('message', resolve));
    await withClient(pool, async (client) => {
      await client.query(`BEGIN; SELECT FROM o WHERE tenant = ${onA}`);
      mover.send('go on');
      await waitFor(() => isGateClosed('a'), 'the gate to close');
      mover.kill('SIGINT');
      await waitFor(async () => !(await isGateClosed('a')), 'the gate to open', 10_000);
      await client.query('COMMIT');
    });
    const [{ amt }] = (await pool.query(BUMP, [onA])).rows;
    await move(selection, 'b', site.options());
    expect(await amountOn('b', onA)).toBe(amt);
  } finally {
    mover.kill('SIGKILL');
  }
});

test("a stamp pins no connection, and comes back after the application's own unlock_all", async () => {
  const pool = site.pool({ max: 1 });
  const stamps = `SELECT count(*)::int AS n FROM o, pg_locks WHERE ${IS_MAP_VERSION_LOCK_SQL} AND pid = pg_backend_pid() AND tenant = ${onA}`;
  await pool.query('SELECT pg_advisory_unlock_all()');
  expect((await pool.query({ text: stamps, route: { target: 'primary' } })).rows).toEqual([{ n: 1 }]);
  const node = async () => (await pool.query(`SELECT ${NODE} AS node FROM o WHERE tenant = ${onA}`)).rows[0].node;
  await waitFor(async () => (await node()) === 'a1', 'a read on the replica');
});

test.each(['primary', 'replica'])('a %s turns away a router whose catalog is behind', async (target) => {
  // The source has committed a cutover that the catalog does not show. Only the servers can tell the router.
  const map = await site.map();
  const [{ floor, document }] = await site.on('a', 'SELECT floor, document FROM pgyard.fence');
  const moved = around(onA).virtualShards[0];
  const next = map.next({ assignment: map.document.assignment.map((owner, at) => (at === moved ? 'b' : owner)) });
  const pool = site.pool();
  await pool.ready();
  const setFloor = (...values) => site.on('a', 'UPDATE pgyard.fence SET floor = $1, document = $2', values);
  try {
    await withReplayPaused([cluster.node('a1')], async () => {
      await setFloor(next.version, next.document);
      const text = `SELECT ${NODE} AS node, count(*) FROM o WHERE tenant = $1`;
      const { rows } = await pool.query({
        text,
        values: [onA],
        route: { target, consistency: 'eventual', maxLagMs: 600_000 },
      });
      expect([rows[0].node[0], pool.status().mapVersion]).toEqual(['b', next.version]);
    });
  } finally {
    await setFloor(floor, document);
  }
});
