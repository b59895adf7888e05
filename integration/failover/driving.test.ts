import { FailoverMonitor, switchover } from '@pgyard/replica-health';
import { waitFor } from '@pgyard/sandbox';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import pg from 'pg';
import { policyOf } from '../../packages/replica-health/src/failover/options';
import { Term } from '../../packages/replica-health/src/failover/term';
import { Witness } from '../../packages/replica-health/src/failover/witness';
import { idsOn, isPrimary, peerOf, useRig, valueOn, WRITE } from './rig';

const QUORUM = 'ANY 1 (a1, a2)';
const MAIN = join(__dirname, '..', '..', 'dist', 'cli', 'main.js');
const rig = useRig();

test.each(['killed', 'frozen', 'cut off'])(
  'a synchronous primary that is %s is replaced, and no commit is lost',
  async (fault) => {
    const shard = await rig.start(QUORUM, { severable: fault === 'cut off' });
    const { a, a1, a2 } = shard;
    const line = await shard.line(a);
    for (let count = 0; count < 2; count++) await shard.monitor(fault === 'cut off' ? { nodes: line.nodes } : {});
    await shard.watched();
    const finish = await shard.writers();
    if (fault === 'killed') await a.kill();
    else if (fault === 'frozen') await a.pause();
    else await Promise.all([a.cutOff('peers'), line.setCut(true)]);

    const { primary, codes } = await finish();
    for (const code of codes) expect(code).toMatch(/^(PGYARD_(OUTCOME_UNKNOWN|CONNECTION_LOST|NODE_SILENT)|57P0.)$/);
    const other = primary === a1 ? a2 : a1;
    expect(await valueOn(primary, `current_setting('synchronous_standby_names')`)).toBe(`ANY 1 ("${other.name}")`);
    expect(await isPrimary(other)).toBe(false);

    if (fault === 'cut off') {
      // Not yet shut out, and back in touch with its former standbys: it still cannot acknowledge anything.
      await a.reconnect();
      const direct = a.query(WRITE, ['direct']).then(
        () => 'acknowledged',
        ({ code }) => code,
      );
      const waiting = `exists (select from pg_stat_activity where wait_event = 'SyncRep' and application_name = 'pgyard-sandbox')`;
      await waitFor(async () => (await valueOn(a, waiting)) === true, 'the commit to wait');
      await line.setCut(false);
      expect(await direct).not.toBe('acknowledged');
    } else await a.start();
    const isSealed = () =>
      valueOn(a, `current_setting('synchronous_standby_names') = 'pgyard_fenced'`).catch(() => false);
    await waitFor(async () => (await isSealed()) === true, 'the old primary to be shut out');
    const lone = shard.pool({ replicas: undefined, routing: true, nodeWaitMs: 100 });
    await expect(lone.query('select from t')).rejects.toMatchObject({ code: 'PGYARD_NO_PRIMARY' });
    expect((await shard.pool().query(WRITE, ['new'])).rows).toEqual([{ node: primary.name }]);

    const written = [JSON.stringify(await shard.stored()), await a1.log(), await a2.log()].join();
    expect(written).not.toContain(a.options.password);
  },
);

test('a monitor that is killed in mid-failover is succeeded', async () => {
  const shard = await rig.start(QUORUM);
  const quick = ['--interval', '0.05', '--failed-probes', '2', '--lease', '1'];
  const first = spawn(
    process.execPath,
    [MAIN, 'monitor', '--config', shard.configFile(), ...quick, '--fence-command', 'kill -9 $PPID'],
    {
      env: { PGYARD_WITNESS_URL: shard.witness.url },
      stdio: 'ignore',
    },
  );
  rig.later(() => first.kill('SIGKILL'));
  const died = once(first, 'exit');
  await shard.watched();
  await shard.a.query(WRITE, ['before']);
  await shard.a.kill();
  expect(await died).toEqual([null, 'SIGKILL']);
  expect(await shard.status()).toMatchObject({ underWay: 'fencing' });

  const second = await shard.monitor();
  const [{ node }] = (await shard.pool().query(WRITE, ['later'])).rows;
  expect(await idsOn(shard.cluster.node(node))).toEqual(['before', 'later']);

  // The cool-down holds the next one back.
  await shard.watched(shard.cluster.node(node), false);
  await shard.cluster.node(node).kill();
  await second.says('the last failover is too recent');
});

test('nobody is promoted by a monitor that is cut off, outdated, paused, without its witness or short of a standby', async () => {
  const shard = await rig.start(QUORUM);
  const { a, a1, a2 } = shard;
  await expect(new FailoverMonitor({ ...shard.options, witness: a1.options }).start()).rejects.toMatchObject({
    code: 'PGYARD_WITNESS_INVALID',
  });

  const policy = policyOf({ ...shard.options, leaseMs: 600_000 });
  const systemId = (await valueOn(a, 'system_identifier::text from pg_control_system()')) as string;
  const take = async () => {
    const witness = new Witness(policy, systemId);
    const term = new Term(policy, witness, (await witness.acquire(true))!, () => undefined);
    rig.later(() => [term.end(), witness.close()]);
    return term;
  };
  const outdated = await take();
  const held = await outdated.control(policy.members[1]);
  const successor = await take();
  await successor.control(policy.members[1]);
  await expect(held.rows('select pg_promote()')).rejects.toMatchObject({ code: 'PGYARD_NODE_FAILED' });
  await expect(outdated.control(policy.members[2])).rejects.toMatchObject({ code: 'PGYARD_LEASE_LOST' });
  await successor.release();

  // The primary is idle, so its standbys hear nothing from it unless they ask.
  const line = await shard.line(a);
  const cutOff = await shard.monitor({ nodes: line.nodes, probeTimeoutMs: 1000 });
  await shard.watched();
  await line.setCut(true);
  await cutOff.says('a standby still hears from it');
  await cutOff.stop();
  expect((await shard.stored()).steps).toHaveLength(1);

  const witnessLine = await shard.line(shard.witness);
  const alone = await shard.monitor({ witness: witnessLine.connection });
  await shard.watched();
  await witnessLine.setCut(true);
  await a.kill();
  await alone.says('the witness: no answer');
  expect(await shard.pgyard('monitor', '--pause')).toMatchObject({ exit: 0, shards: [{ paused: true }] });
  await witnessLine.setCut(false);
  await alone.says('failover is paused');
  await a2.kill();
  await shard.pgyard('monitor', '--resume');
  await alone.says(`cannot be detached (${peerOf(a2)})`);
  expect(await isPrimary(a1)).toBe(false);

  await a2.start();
  await alone.says('is the primary, on timeline 2');
});

test('an asynchronous primary is replaced only within the accepted loss, after the fence, with the most WAL', async () => {
  const shard = await rig.start(undefined, { severable: true });
  const { a, a1, a2, options } = shard;
  await a.query(
    `create role app login password 'app'; grant all on t to app; select pg_create_physical_replication_slot('one', true)`,
  );
  await a1.configure({ primary_slot_name: 'one' });
  await shard.cluster.caughtUp();
  const unwilling = await shard.monitor();
  await a1.cutOff('peers');
  await a.query(WRITE, ['only on a2']);
  await shard.cluster.caughtUp();
  await a2.cutOff('peers');
  await a.query(`insert into t select 'lost ' || n from generate_series(1, 1000) n`);
  await shard.watched(a, false);
  await a.kill();
  await unwilling.says('replication is asynchronous, so a promotion could lose commits');
  await unwilling.stop();
  const strict = await shard.monitor({ maxLossBytes: 1000 });
  await strict.says('more than the 1000 accepted');
  await strict.stop();

  const fenced = [];
  let fenceWorks = false;
  const fence = async ({ oldPrimary, newPrimary }) => {
    if (!fenceWorks) throw new Error('not yet');
    fenced.push([oldPrimary, newPrimary, await isPrimary(a1)]);
  };
  const nodes = options.nodes.map((node, at) => ({ ...node, priority: at === 2 ? 0 : 1 }));
  const willing = await shard.monitor({ maxLossBytes: 1e9, fence, nodes });
  // Only now, or the WAL that the cuts hold back would still arrive.
  const isDetached = (node) =>
    valueOn(
      node,
      `current_setting('primary_conninfo') not like '%host=${a.peerAddress.host} port=${a.peerAddress.port}%'
    and not exists (select from pg_stat_wal_receiver)`,
    );
  for (const node of [a1, a2])
    await waitFor(async () => (await isDetached(node)) === true, 'the standbys to be detached');
  for (const node of [a1, a2]) await node.reconnect();
  await willing.says('the fence failed: not yet');
  expect(await isPrimary(a1)).toBe(false);
  fenceWorks = true;
  await willing.says(`${peerOf(a2)} follows ${peerOf(a1)}`);
  expect(fenced).toEqual([[a.peerAddress, a1.peerAddress, false]]);
  expect(await idsOn(a1)).toEqual(['only on a2']);

  // A role that cannot see the WAL receiver learns the standby's timeline from its control file.
  const login = { user: 'app', password: 'app' };
  const pool = shard.pool({ ...login, replicas: [a1, a2].map((node) => ({ ...node.options, ...login })) });
  const read = async () => (await pool.query(`select current_setting('cluster_name') as node from t`)).rows[0].node;
  await waitFor(async () => (await read()) === 'a2', 'a read on the standby');
});

test('a switchover of a synchronous shard gives no caller an error, and one that fails is undone', async () => {
  const shard = await rig.start(QUORUM);
  const { a, a2, pgyard } = shard;
  const monitor = await shard.monitor();
  expect(await pgyard('monitor', '--max-loss', 'lots')).toMatchObject({ exit: 2 });
  expect(await pgyard('switchover', '--shard', 'z')).toMatchObject({ exit: 2, error: { hint: 'use one of: a.' } });
  expect(await pgyard('switchover')).toMatchObject({ exit: 2, error: { hint: 'add --yes to go ahead.' } });
  expect(await pgyard('switchover', '--to', 'a9', '--yes')).toMatchObject({ exit: 1 });
  expect(await pgyard('switchover', '--to', 'a2', '--dry-run')).toMatchObject({ to: peerOf(a2), applied: false });

  const failed = await pgyard('switchover', '--yes', '--fence-command', 'exit 3');
  expect(failed).toMatchObject({ exit: 1, error: { message: expect.stringContaining('status 3') } });
  await a.query(WRITE, ['after giving up']);
  expect(await valueOn(a, `current_setting('synchronous_standby_names')`)).toBe(QUORUM);

  const finish = await shard.writers();
  expect(await pgyard('switchover', '--to', 'a2', '--yes', '--drain', '30')).toMatchObject({ exit: 0, applied: true });
  const { primary, codes } = await finish();
  expect([primary.name, codes]).toEqual(['a2', []]);
  expect(await pgyard('switchover', '--to', 'a2', '--yes')).toMatchObject({ exit: 0, applied: false });
  await waitFor(() => monitor.isLeading, 'the monitor to take its lease back');
});

test('an interrupted switchover reopens the primary, or finishes once its fence has begun', async () => {
  const shard = await rig.start(QUORUM);
  const { a, a1 } = shard;
  const start = (...more) => {
    const args = [MAIN, 'switchover', '--config', shard.configFile(), '--to', 'a1', '--yes', '--json', ...more];
    const child = spawn(process.execPath, args, { env: { PGYARD_WITNESS_URL: shard.witness.url } });
    rig.later(() => child.kill('SIGKILL'));
    let out = '';
    child.stdout.on('data', (text) => (out += text));
    return { child, ended: once(child, 'close').then(([exit]) => ({ exit, ...JSON.parse(out || '{}') })) };
  };
  const expectOpen = async (id) => {
    expect(await shard.status()).toMatchObject({ primary: peerOf(a), underWay: null });
    expect((await shard.pool({ nodeWaitMs: 100 }).query(WRITE, [id])).rows).toEqual([{ node: 'a' }]);
  };

  const open = new pg.Client(a.options).on('error', () => undefined);
  await open.connect();
  rig.later(() => open.end());
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    await open.query(`begin; insert into t values ('open at ${signal}')`);
    const { child, ended } = start('--drain', '3600');
    const isClosed = async () => (await valueOn(a, `current_setting('default_transaction_read_only')`)) === 'on';
    await waitFor(isClosed, 'the primary to be closed');
    // A terminal that hangs up takes no more output, and npm passes on a signal that its child has had already.
    if (signal === 'SIGHUP') child.stderr.destroy();
    else child.stderr.on('data', (text) => String(text).includes('Interrupted') && child.kill(signal));
    child.kill(signal);
    expect(await ended).toMatchObject({ exit: 1, error: { code: 'PGYARD_INTERRUPTED' } });
    await open.query('commit');
    await expectOpen(signal);
  }

  for (const step of ['', 'Switching over', 'Detaching']) {
    const stop = new AbortController();
    if (step === '') stop.abort();
    const onEvent = ({ message }) => message.startsWith(step) && stop.abort();
    await expect(switchover({ ...shard.options, to: 'a1', signal: stop.signal, onEvent })).rejects.toMatchObject({
      code: 'PGYARD_INTERRUPTED',
    });
    await expectOpen(`aborted at ${step}`);
  }

  expect(await start('--fence-command', 'kill -INT $PPID').ended).toMatchObject({ exit: 0, applied: true });
  expect(await idsOn(a1)).toHaveLength(9);
  expect(await isPrimary(a1)).toBe(true);
});

test('a monitor whose lease a switchover has taken raises no alarm over the fenced primary', async () => {
  const shard = await rig.start(QUORUM);
  // It looks again only once the primary is fenced, and renews its lease later still.
  const monitor = await shard.monitor({ probeIntervalMs: 2000, leaseMs: 180_000 });
  const alarms = [];
  monitor.on('event', ({ kind, message }) => kind === 'blocked' && alarms.push(message));
  const open = new pg.Client(shard.a.options).on('error', () => undefined);
  await open.connect();
  rig.later(() => open.end());
  await open.query(`begin; insert into t values ('open')`);
  const switched = shard.pgyard('switchover', '--to', 'a2', '--yes', '--drain', '30');
  await waitFor(() => !monitor.isLeading || alarms.length > 0, 'the monitor to notice');
  await open.query('commit');
  expect(await switched).toMatchObject({ exit: 0, applied: true });
  expect(alarms).toEqual([]);
});

test('a switchover of an asynchronous shard loses nothing, though it is killed and run again', async () => {
  const shard = await rig.start(undefined, { settings: { synchronous_commit: 'off' } });
  const open = new pg.Client(shard.a.options).on('error', () => undefined);
  await open.connect();
  rig.later(() => open.end());
  await open.query('begin');
  const finish = await shard.writers();
  const args = [MAIN, 'switchover', '--config', shard.configFile(), '--yes', '--fence-command', 'kill -9 $PPID'];
  const first = spawn(process.execPath, args, { env: { PGYARD_WITNESS_URL: shard.witness.url }, stdio: 'ignore' });
  rig.later(() => first.kill('SIGKILL'));
  expect(await once(first, 'exit')).toEqual([null, 'SIGKILL']);
  await expect(open.query(`insert into t values ('late'); commit`)).rejects.toThrow();

  expect(await shard.pgyard('switchover', '--to', 'a2', '--yes')).toMatchObject({ exit: 0, applied: true });
  expect((await finish()).primary).toBe(shard.a2);
});

test('a switchover loses no READ WRITE commit, though the checkpointer is too busy to reload', async () => {
  const shard = await rig.start(undefined);
  const { a, a1 } = shard;
  const pid = await valueOn(a, `(select pid from pg_stat_activity where backend_type = 'checkpointer')`);
  const signalCheckpointer = (name) => a.query(`copy (select where false) to program 'kill -${name} ${pid}'`);
  const direct = new pg.Pool(a.options).on('error', () => undefined);
  const acknowledged: string[] = [];
  let isWriting = true;
  rig.later(() => (isWriting = false));
  void (async () => {
    for (let id = 0; isWriting; id++) {
      const write = direct.query(`begin read write; insert into t values (${id}); commit`);
      await write.then(() => acknowledged.push(String(id))).catch(() => undefined);
    }
    await direct.end();
  })();
  const writesGoOn = (count = acknowledged.length) => waitFor(() => acknowledged.length > count, 'a commit');
  const switchOver = () => shard.pgyard('switchover', '--to', 'a1', '--yes');

  await writesGoOn();
  await signalCheckpointer('STOP');
  const first = await switchOver().finally(() => signalCheckpointer('CONT'));
  expect(first).toMatchObject({ exit: 1, error: { message: expect.stringContaining('hold back commits') } });
  expect((await shard.pool().query(WRITE, ['reopened'])).rows).toEqual([{ node: 'a' }]);

  await writesGoOn();
  expect(await switchOver()).toMatchObject({ exit: 0, applied: true });
  const kept = new Set(await idsOn(a1));
  expect(acknowledged.filter((id) => !kept.has(id))).toEqual([]);
});
