import { switchover } from '@pgyard/replica-health';
import { waitFor } from '@pgyard/sandbox';
import { sharded, statusOf, tenantOn, withClient, writeCatalog } from '../support/yard';
import { idsOn, isPrimary, useRig, valueOn, WRITE } from './rig';

const rig = useRig();
const OVERRIDING = { options: '-c synchronous_commit=off -c default_transaction_read_only=off' };
const waitsForStandby = (node) =>
  waitFor(
    async () => (await valueOn(node, `exists (select from pg_stat_activity where wait_event = 'SyncRep')`)) === true,
    'a commit to wait',
  );
const cancelWait = (node) =>
  node.query(`select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'`);

test("a pool follows someone else's promotion, though the old primary still answers", async () => {
  const { a, a1, a2, cluster, pool: newPool } = await rig.start(undefined);
  const pool = newPool();
  const unaware = newPool({ probeIntervalMs: 3_600_000 });
  await unaware.query('select from t');
  await a.configure({ synchronous_standby_names: 'nobody' });
  const cancelled = pool.query(WRITE, ['cancelled']).catch((error) => error);
  await waitsForStandby(a);
  await cancelWait(a);
  expect(await cancelled).toMatchObject({ code: 'PGYARD_OUTCOME_UNKNOWN' });

  const stuck = pool.query(WRITE, ['stuck']).catch((error) => error);
  await waitsForStandby(a);
  const client = await pool.connect();
  await client.query('begin');
  await client.query(WRITE, ['open']);
  await a1.promote();
  expect(await stuck).toMatchObject({ code: 'PGYARD_OUTCOME_UNKNOWN' });
  await expect(client.query('commit')).rejects.toThrow();
  client.release();
  expect((await pool.query(WRITE, ['moved'])).rows).toEqual([{ node: 'a1' }]);
  expect((await newPool().query(WRITE, ['fresh'])).rows).toEqual([{ node: 'a1' }]);
  expect(await idsOn(a1)).not.toContain('open');

  // a2 still follows a, and is now further along its WAL than a1.
  await a.configure({ synchronous_standby_names: null });
  await a.query(`insert into t select n from generate_series(1, 2000) n`);
  await cluster.caughtUp();
  const find = `select current_setting('cluster_name') as node from t where id = 'moved'`;
  expect((await pool.query(find)).rows).toEqual([{ node: 'a1' }]);
  const token = await pool.token();
  expect((await unaware.scope(() => unaware.query(find), { token })).rows).toEqual([{ node: 'a1' }]);

  await a2.promote();
  const torn = newPool({ nodeWaitMs: 100 });
  await waitFor(
    () => statusOf(torn, a2)?.role === 'primary' && statusOf(torn, a1)?.role === 'primary',
    'both to be seen',
  );
  await expect(torn.query(WRITE, ['torn'])).rejects.toMatchObject({ code: 'PGYARD_SPLIT_BRAIN' });
  await a2.stop();
  await waitFor(() => !statusOf(pool, a2)?.healthy, 'the rival to be missed');
  expect((await pool.query(WRITE, ['whole'])).rows).toEqual([{ node: 'a1' }]);

  // A write, and the first statement of a transaction, that meet a fence which the pool has not yet seen.
  const pools = [0, 1].map(() => newPool({ probeIntervalMs: 3_600_000 }));
  for (const [at, one] of pools.entries()) await one.query(WRITE, [`warm ${at}`]);
  await a1.query(`select set_config('pgyard.fenced', '', true)`);
  await a1.configure({ 'pgyard.fenced': '2', default_transaction_read_only: 'on' });
  const held = Promise.all([
    pools[0].query(WRITE, ['alone']),
    withClient(pools[1], async (one) => {
      await one.query('begin');
      await one.query(WRITE, ['within']);
      await one.query('commit');
    }),
  ]);
  await Promise.race([
    held,
    waitFor(() => pools.every((one) => statusOf(one, a1)?.error?.includes('fenced')), 'the fence to be seen'),
  ]);
  await a1.configure({ default_transaction_read_only: null });
  await a1.configure({ 'pgyard.fenced': null });
  await held;
  expect(await idsOn(a1)).toEqual(expect.arrayContaining(['alone', 'within']));
});

test('no setting takes a write to a fenced primary that the pool has not yet seen', async () => {
  const shard = await rig.start(undefined);
  await shard.a.query(`create role hasty login password 'hasty'; grant all on t to hasty;
    alter role hasty set synchronous_commit = off; alter role hasty set default_transaction_read_only = off`);
  await shard.cluster.caughtUp();
  const insert = (id) => `insert into t values ('${id}')`;
  // With this, the fenced primary would acknowledge their commits.
  const hasty = { options: '-c synchronous_commit=off' };
  const login = { user: 'hasty', password: 'hasty' };
  const forms = {
    begin: [hasty, 'begin read write', insert('begin'), 'commit'],
    bound: [hasty, 'begin read write', { text: WRITE, values: ['bound'] }, 'commit'],
    changed: [
      hasty,
      'begin read only',
      'set local work_mem = 999',
      'set transaction read write',
      insert('changed'),
      'end',
    ],
    local: [{}, 'begin read write', 'set local synchronous_commit = off', insert('local'), 'commit'],
    multiplex: [
      { ...OVERRIDING, multiplex: true },
      { text: WRITE, values: ['multiplex'] },
    ],
    open: [hasty, `start transaction read write; ${insert('open')}`, 'commit'],
    options: [OVERRIDING, insert('options')],
    prepared: [hasty, `commit prepared 'early'`],
    role: [{ ...login, replicas: [shard.a1, shard.a2].map((node) => ({ ...node.options, ...login })) }, insert('role')],
    script: [hasty, `begin read write; ${insert('script')}; commit`],
    session: [{}, 'set synchronous_commit = off', 'set default_transaction_read_only = off', insert('session')],
    set: [hasty, 'begin', 'set transaction read write', insert('set'), 'commit'],
    setting: [hasty, `set transaction_read_only = off; ${insert('setting')}`],
    transaction: [OVERRIDING, 'begin', { text: WRITE, values: ['transaction'] }, 'commit'],
  };
  const reported = [];
  const pools = Object.values(forms).map(([config]) =>
    shard.pool({ ...(config as object), probeIntervalMs: 3_600_000 }).on('error', (error) => reported.push(error)),
  );
  for (const pool of pools) await pool.query('delete from t');
  await shard.a.query(`begin; ${insert('prepared')}; prepare transaction 'early'`);
  const warnings = [];
  await switchover({
    ...shard.options,
    to: 'a1',
    onEvent: ({ kind, message }) => kind === 'warning' && warnings.push(message),
  });
  expect(warnings).toEqual([expect.stringContaining('turns synchronous_commit down')]);
  for (const [at, [, ...statements]] of Object.values(forms).entries()) {
    await withClient(pools[at], async (client) => {
      for (const statement of statements) await client.query(statement);
    });
  }
  expect([await idsOn(shard.a), await idsOn(shard.a1), reported]).toEqual([[], Object.keys(forms), []]);
});

describe('with sharding', () => {
  async function startSharded(syncNames) {
    const shard = await rig.start(syncNames, { shards: { a: { replicas: 2 }, b: {} }, severable: true });
    const { cluster } = shard;
    for (const { primary } of cluster.shards)
      await primary.query('create table o (tenant int, id int, primary key (tenant, id))');
    const map = await writeCatalog(cluster, [sharded('o', 'tenant')]);
    await cluster.caughtUp();
    return { ...shard, b: cluster.node('b'), onA: tenantOn(map, 'a'), onB: tenantOn(map, 'b') };
  }

  test('a pool starts while the home primary is down, and is not misled when that returns', async () => {
    const { a, a1, a2, onA, onB, pool: newPool } = await startSharded(undefined);
    const insert = async (pool, tenant, id) =>
      (
        await pool.query(`insert into o values ($1, $2) returning current_setting('cluster_name') as node`, [
          tenant,
          id,
        ])
      ).rows[0].node;
    const running = newPool({ sharding: true, replicas: undefined });
    await running.ready();
    await a.kill();
    // It is told of a2 alone, and learns of a1 from the catalog.
    const started = newPool({ sharding: true, replicas: [a2.url] });
    expect([await insert(started, onB, 1), await insert(running, onB, 2)]).toEqual(['b', 'b']);
    const held = [insert(started, onA, 1), insert(running, onA, 2)];
    await a1.promote();
    expect(await Promise.all(held)).toEqual(['a1', 'a1']);
    await a.start();
    // It is told of the old primary alone, and the new one is the last to answer.
    await a1.cutOff('clients');
    const misled = newPool({ sharding: true, replicas: undefined });
    const written = insert(misled, onA, 3);
    await waitFor(() => statusOf(misled, a1) !== undefined, 'it to learn of a1');
    expect(misled.status().mapVersion).toBeNull();
    await a1.reconnect();
    expect(await written).toBe('a1');
  });

  test('a switchover loses no commit and repeats no id of pools that override both of its settings', async () => {
    const shard = await startSharded(undefined);
    const { a1, b, onA, onB } = shard;
    const open = () => shard.pool({ ...OVERRIDING, sharding: true, probeIntervalMs: 3_600_000 });
    const [busy, idle, resting] = [open(), open(), open()];
    await busy.query('alter table o add n serial');
    await idle.ready();
    const acknowledged = [];
    const failures = [];
    let [nextId, isWriting] = [0, true];
    rig.later(() => (isWriting = false));
    const write = async (pool, tenants) => {
      const id = nextId++;
      await pool.query(`insert into o values ${tenants.map((tenant) => `(${tenant}, ${id})`)}`);
      acknowledged.push(...tenants.map((tenant) => `${tenant} ${id}`));
    };
    const writers = [[onA], [onA], [onA, onB]].map(async (tenants) => {
      while (isWriting) await write(busy, tenants).catch(({ code }) => failures.push(code));
    });
    const writesGoOn = (count = acknowledged.length) => waitFor(() => acknowledged.length > count + 20, 'commits');
    await writesGoOn();
    await write(resting, [onA, onB]);
    await switchover({ ...shard.options, to: 'a1' });
    // Its ids come from the home shard, and are more than a sequence logs ahead.
    await idle.query(`insert into o select ${onB}, -id from generate_series(1, 500) id`);
    await write(resting, [onA, onB]);
    await writesGoOn();
    isWriting = false;
    await Promise.all(writers);

    await waitFor(async () => {
      await busy.recover();
      return (await b.query('select from pg_prepared_xacts')).rowCount === 0;
    }, 'nothing to stay prepared');
    const sql = `select tenant || ' ' || id as key, n from o`;
    const rows = [...(await a1.query(sql)).rows, ...(await b.query(sql)).rows];
    const kept = new Set(rows.map(({ key }) => key));
    expect(acknowledged.filter((key) => !kept.has(key))).toEqual([]);
    expect(Number(await valueOn(a1, 'last_value from o_n_seq'))).toBeGreaterThanOrEqual(
      Math.max(...rows.map(({ n }) => n)),
    );
    expect(new Set(rows.map(({ n }) => n)).size).toBe(rows.length);
    for (const code of failures) expect(code).toMatch(/^(PGYARD_(OUTCOME_UNKNOWN|CONNECTION_LOST)|57P01)$/);
  });

  test('a failover of the deciding shard leaves each commit across shards whole or undone', async () => {
    const shard = await startSharded('ANY 1 (a1, a2)');
    const { a, a1, a2, b, onA, onB } = shard;
    const pool = shard.pool({ sharding: true });
    const both = (id) =>
      pool.query('insert into o values ($1, $3), ($2, $3)', [onA, onB, id]).then(
        () => 'ok',
        ({ code }) => code,
      );
    const line = await shard.line(a);
    await shard.monitor({ nodes: line.nodes });
    await shard.watched();
    expect(await both(1)).toBe('ok');

    // These decisions never reach a standby. One commit is cancelled, one loses its connection, one just waits.
    await a.cutOff('peers');
    const cancelled = both(2);
    await waitsForStandby(a);
    await cancelWait(a);
    expect(await cancelled).toBe('PGYARD_OUTCOME_UNKNOWN');
    const waiters = `from pg_stat_activity where wait_event = 'SyncRep' and query = 'commit'`;
    const dropped = both(3);
    await waitFor(
      async () => (await a.query(`select pg_terminate_backend(pid, 5000) ${waiters}`)).rowCount > 0,
      'a commit to end',
    );
    const waiting = both(4);
    await waitFor(async () => (await a.query(`select ${waiters}`)).rowCount > 0, 'another to wait');
    await line.setCut(true);

    expect([await dropped, await waiting]).not.toContain('ok');
    expect(await both(5)).toBe('ok');
    await pool.recover();
    await waitFor(
      async () => (await b.query('select from pg_prepared_xacts')).rowCount === 0,
      'nothing to stay prepared',
    );
    for (const node of [(await isPrimary(a1)) ? a1 : a2, b]) {
      expect(await valueOn(node, 'array_agg(id order by id) from o')).toEqual([1, 5]);
    }
  });
});
