import { FENCED_SETTING } from '@pgyard/replica-health/internal';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { readMap, updateMap } from '@pgyard/shard-map';
import { installTriggersAndSequences, writeIdentity } from '@pgyard/shard-map/internal';
import { Client } from 'pg';

import { startCommand } from '../support/command';
import { reference, sharded, withReplayPaused, writeCatalog } from '../support/yard';

const SCHEMA = `
  create extension pg_stat_statements; create type mood as enum ('sad');
  create table o (id int, tenant int, name text, primary key (tenant, id)) with (autovacuum_enabled = off);
  create table r (id int primary key); insert into r values (1);
  create function f() returns int language sql as 'select 1';
  create view v as select id from r`;

let cluster, map, a, a1, b;
beforeAll(async () => {
  const settings = { shared_preload_libraries: 'pg_stat_statements', max_connections: '20' };
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: {} }, settings });
  [a, a1, b] = ['a', 'a1', 'b'].map((name) => cluster.node(name));
  for (const node of [a, b]) await node.query(SCHEMA);
  map = await writeCatalog(cluster, [sharded('o', 'tenant'), reference('r'), sharded('later', 'tenant')]);
  await cluster.caughtUp();
});
afterAll(() => cluster?.stop());

async function doctor(...args) {
  const { out, err, status } = startCommand(['doctor', '--url', a.url, ...args]);
  const result = { status: await status, text: out.join('') + err.join('') };
  expect(result.text).not.toContain(a.options.password);
  return result;
}

/** Each finding as one line. */
async function findings(checks, ...args) {
  const { text } = await doctor('--json', '--only', checks, ...args);
  return JSON.parse(text).findings.map(
    ({ severity, check, message, fix }) => `${severity} ${check}: ${message} ${fix}`,
  );
}

const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

async function connect(node, count) {
  const clients = Array.from({ length: count }, () => new Client(node.options));
  await Promise.all(clients.map((client) => client.connect()));
  return clients;
}

test('a healthy cluster has no findings', async () => {
  // On a loaded machine, setting up may have been slow.
  expect(await doctor('--fail-on', 'advice', '--slow-ms', '60000')).toEqual({
    status: 0,
    text: 'Ran 19 checks on 3 nodes: no findings.\n',
  });
});

test('a database without a catalog can be examined too', async () => {
  await b.query('create database plain');
  const url = b.url.replace(/\/[^/]*$/, '/plain');
  expect(await doctor('--url', url)).toEqual({ status: 0, text: 'Ran 19 checks on 1 node: no findings.\n' });
});

test.each([
  ['--only', 'nope'],
  ['--processes', '0'],
  ['--fail-on', 'x'],
])('%s %s is wrong usage', async (option, value) => {
  expect((await doctor(option, value)).status).toBe(2);
});

test('the connection budget, and a server that is nearly full', async () => {
  expect(await findings('connections', '--processes', '3', '--pool-max', '5')).toEqual(
    matching(/^error.*3 pools with max 5 may open 33 .* allows 17/, /^error/, /^error/),
  );
  const clients = await connect(b, 13);
  const found = await findings('connections').finally(() => Promise.all(clients.map((client) => client.end())));
  expect(found).toEqual(matching(/^warning.*shard b .* has 1\d connections of the 17/));
});

test('schema drift, lost guards, constraints that do not hold, and copies that differ', async () => {
  await a.query('create table later (tenant int); create function only_here() returns int return 1');
  await installTriggersAndSequences(a, map, 'a');
  for (const node of [a, b]) await node.query('alter table o add constraint one_id exclude (id with =)');
  await b.query(`alter table o alter name type varchar(9), disable trigger "PGYARD_guard";
    create unique index one_name on o (name); alter type mood add value 'ok'; update r set id = 2;
    create or replace function f() returns int language sql as 'select 2';
    create or replace view v as select id from r where id > 0; alter table r add check (id > 0), add extra int;
    alter table o enable row level security; create policy mine on o using (true);
    create trigger quiet before update on o for each row execute function suppress_redundant_updates_trigger();
    update pg_extension set extversion = '0.1' where extname = 'pg_stat_statements'`);
  expect(await findings('schema,guards,constraints,references')).toEqual(
    matching(
      /^error guards: public.o on shard b .*pgyard init/,
      /^error references: .*"r" differs between the home shard \(1 rows\) and shard b/,
      /^error schema: column extra of public.r is on shard b, and not on shard a/,
      /^error schema: column name of public.o is text on shard a, and character varying\(9\) on shard b/,
      /^error schema: extension pg_stat_statements is version .* and version 0.1 on shard b/,
      /^error schema: function public.f\(\) is /,
      /^error schema: policy mine of public.o is on shard b/,
      /^error schema: row security of public.o is on shard b/,
      /^error schema: table public.later is on shard a, and not on shard b/,
      /^error schema: table public.r is \(id\) on shard a, and \(id, extra\) on shard b/,
      /^error schema: the constraint CHECK \(\(id > 0\)\) of public.r is on shard b/,
      /^error schema: the unique index USING btree \(name\) of public.o is on shard b, and not on shard a/,
      /^error schema: trigger quiet of public.o is on shard b/,
      /^error schema: type public.mood is 'sad' on shard a, and 'sad', 'ok' on shard b/,
      /^error schema: view public.v is .* on shard a, and .*id > 0.* on shard b/,
      /^warning constraints: .*one_id.*"tenant"/,
    ),
  );
  await b.query('drop index one_name; alter table r drop extra');
  for (const node of [a, b]) await node.query('alter table o drop constraint one_id');
});

test('a reference table that keeps changing is not said to differ', async () => {
  let found;
  const examined = findings('references').then((lines) => (found = lines));
  await waitFor(async () => (await a.query('update r set id = id + 10')) && found, 'the examination');
  expect(await examined).toEqual(matching(/^warning.*"r" kept changing, .* on shard b.* run this again/));
});

test('a check that cannot be done is a finding', async () => {
  await a.query(`create role guest login password 'guest'`);
  await b.query(`create role guest login password 'guest'`);
  for (const node of [a, b])
    await node.query('grant usage on schema pgyard to guest; grant select on all tables in schema pgyard to guest');
  await cluster.caughtUp();
  const url = a.url.replace(/\/\/[^@]*@/, '//guest:guest@');
  expect(await findings('references', '--url', url)).toEqual(
    matching(/could not be done.*denied/, /could not be done/),
  );
});

test('leftover slots and prepared transactions, and those who wait for locks', async () => {
  const ours = `pgyard:${map.clusterId}:a:x:b`;
  await b.query(`select pg_create_physical_replication_slot('forgotten', true)`);
  await b.query(`begin; lock r; prepare transaction '${ours}'`);
  await b.query(`begin; prepare transaction 'theirs'`);
  const waiter = b.query(`select 'secret' from r`);
  const [holder] = await connect(a, 1);
  await holder.query('begin; select from r for update');
  const rowWaiter = a.query('select from r for update');
  for (const node of [a, b]) {
    await waitFor(
      async () => (await node.query('select from pg_locks where waitstart is not null')).rowCount,
      'a wait',
    );
  }
  const found = await Promise.all(['slots', 'prepared', 'locks'].map((check) => findings(check)));
  for (const gid of [ours, 'theirs']) await b.query(`rollback prepared '${gid}'`);
  await Promise.all([waiter, holder.end(), rowWaiter, b.query(`select pg_drop_replication_slot('forgotten')`)]);
  // In the order of the shards, not of the backends' ids.
  found[2].sort((left, right) => left.includes('shard b') - right.includes('shard b'));
  expect(found).toEqual([
    matching(/^warning.*pg_drop_replication_slot\('forgotten'\)/),
    matching(/^error.*pgyard recover/, /^warning.*"theirs"/),
    matching(
      `^warning.* for a row, behind backend .*pg_terminate_backend\\(${holder.processID}\\)`,
      /^warning.* for public.r, behind a prepared transaction/,
    ),
  ]);
});

test('a move that nothing is finishing, and its slot', async () => {
  const move = { from: 'a', to: 'b', cargo: { kind: 'virtual-shards', virtualShards: [1] }, queue: [], done: 0 };
  await updateMap(a, map.next({ move: { ...move, phase: 'copy' } }));
  await a.query(`select pg_create_logical_replication_slot('pgyard_move', 'pgoutput')`);
  const [found, slots] = await Promise.all([findings('moves'), findings('slots')]);
  await a.query(`select pg_drop_replication_slot('pgyard_move')`);
  await updateMap(a, map.next({}).next({}), { asMover: true });
  expect(found).toEqual(matching(/^warning.*1 virtual shard from a to b: copying.*pgyard abort/));
  expect(slots).toEqual(matching(/^warning.*"pgyard_move".*"pgyard rebalance" to finish the move/));
});

test('skew, a cold cache and bloat', async () => {
  await b.query(`alter table o disable trigger "PGYARD_guard", add pad text;
    alter table o alter pad set storage plain`);
  await b.query(`insert into o select n, 1, 'x', repeat('x', 1500) from generate_series(1, 15000) n`);
  expect(await findings('skew')).toEqual(matching(/^warning.*shard b holds 2\d MB .* calls for 1\d MB.*rebalance/));
  expect((await doctor('--only', 'skew')).status).toBe(1);
  expect((await doctor('--only', 'skew', '--fail-on', 'error')).status).toBe(0);

  // The table is larger than shared_buffers, so scans go past the cache.
  await b.query('select pg_stat_force_next_flush()');
  await b.query('select pg_stat_reset()');
  await b.query(`${'select count(pad) from o;'.repeat(12)} select pg_stat_force_next_flush()`);
  expect(await findings('cache')).toEqual(matching(/^advice.*shard b .* finds \d+% /));

  await b.query('delete from o where id % 100 > 0; select pg_stat_force_next_flush()');
  expect(await findings('bloat')).toEqual(matching(/^advice.*public.o .* has 14850 dead rows.* VACUUM public.o/));
  await b.query('vacuum analyze o');
  expect(await findings('bloat')).toEqual(matching(/^advice.*public.o .* takes 2\d MB for about .*VACUUM FULL/));
  expect((await doctor('--only', 'bloat')).status).toBe(0);
});

test('an index is unused only if no replica reads it either', async () => {
  await a.query(`create table log as select n, md5(n::text) from generate_series(1, 30000) n;
    create index by_md5 on log (md5)`);
  await cluster.caughtUp();
  expect(await findings('indexes')).toEqual(matching(/^advice.*DROP INDEX public.by_md5/));
  await a1.query(`set local enable_seqscan = off; select n from log where md5 = ''; select pg_stat_force_next_flush()`);
  expect(await findings('indexes')).toEqual([]);
});

test('the slowest statements, without their values', async () => {
  await a1.query('select pg_stat_statements_reset()');
  await a1.query(`do $$ begin perform pg_sleep(0.3), 'secret'; end $$`);
  const found = await findings('statements', '--slow-ms', '300');
  expect(found).toContainEqual(expect.stringMatching(`^advice.*${a1.options.port}.* 1 call of: do \\?`));
  expect(found.join()).not.toContain('secret');
});

test('collations that differ, or that have changed under the data', async () => {
  const set = (locale) =>
    b.query('update pg_database set datcollate = $1 where datname = current_database()', [locale]);
  await b.query(
    `create collation old (provider = icu, locale = 'de', version = '1'); create table c (t text collate old)`,
  );
  await set('C.UTF-8');
  expect(await findings('collations').finally(() => set('C'))).toEqual(
    matching(
      /^error.*shard b .* has the locale LC_COLLATE C.UTF-8/,
      /^error.*ALTER COLLATION public."?old"? REFRESH VERSION/,
    ),
  );
});

test('an address that leads to another database, and a database that was created differently', async () => {
  await b.query(`create database odd template template0 encoding 'LATIN1'
    locale_provider icu icu_locale 'de' collation_version '1'`);
  const list = async (shards) => updateMap(a, (await readMap(a)).next({ shards }));
  await list(map.shards.with(1, { ...map.shards[1], primary: map.shards[1].primary.replace(/[^/]*$/, 'odd') }));
  const odd = new Client({ ...b.options, database: 'odd' });
  await odd.connect();
  try {
    const wrong = matching(/^error nodes: shard b has no primary/, /^error nodes: .*odd is not shard b .*pgyard init/);
    expect(await findings('collations', '--skip', 'collations')).toEqual(wrong);
    await writeIdentity(odd, { clusterId: crypto.randomUUID(), shard: 'b' });
    expect(await findings('collations', '--skip', 'collations')).toEqual(wrong);
    await odd.query(`update pgyard.identity set cluster_id = $1, shard = 'a'`, [map.clusterId]);
    expect(await findings('collations', '--skip', 'collations')).toEqual(wrong);

    await writeIdentity(odd, { clusterId: map.clusterId, shard: 'b' });
    expect(await findings('collations')).toEqual(
      matching(
        /^error.*shard b .* has the encoding LATIN1, and the home shard has UTF8/,
        /^error.*shard b .* has the locale .* ICU de/,
        /^error.*version 1 of its collation.*ALTER DATABASE odd REFRESH COLLATION VERSION/,
        /^warning.*shard b .* has another version of its collation.* run one release/,
      ),
    );
  } finally {
    await Promise.all([odd.end(), list(map.shards)]);
  }
});

test('a replica that has paused or lost its stream', async () => {
  expect(await withReplayPaused([a1], () => findings('replication'))).toEqual(matching(/paused its replay/));
  await a1.configure({ primary_conninfo: '' });
  await waitFor(
    async () => (await a1.query('select from pg_stat_wal_receiver')).rowCount === 0,
    'the end of the stream',
  );
  const found = await findings('replication');
  await a1.configure({ primary_conninfo: null });
  expect(found).toEqual(matching(/is not streaming/));
});

test('a replica that lags', async () => {
  await a1.configure({ recovery_min_apply_delay: '1h' });
  await a.query('insert into log values (0)');
  const found = await findings('replication');
  await a1.configure({ recovery_min_apply_delay: null });
  expect(found).toEqual(matching(/lags by more than 5 s/));
});

test('a node that is down, and settings that features need', async () => {
  await b.configure({
    ...{ max_prepared_transactions: '0', wal_level: 'replica', max_replication_slots: '1' },
    ...{ autovacuum: 'off', synchronous_standby_names: 'nobody' },
    ...{ max_wal_senders: '1', max_logical_replication_workers: '0' },
  });
  await b.stop();
  expect(await findings('settings,indexes')).toEqual(
    matching(/^error nodes: cannot connect to a node of shard b/, /^error nodes: shard b has no primary/),
  );
  await b.start();
  expect(await findings('settings')).toEqual(
    matching(
      /^error.*max_prepared_transactions = 0/,
      /^error.*synchronous_standby_names/,
      /^warning.*autovacuum/,
      /^warning.*0 of max_logical_replication_workers/,
      /^warning.*1 of max_replication_slots/,
      /^warning.*1 of max_wal_senders/,
      /^warning.*wal_level = replica/,
    ),
  );
});

test('two primaries, until the former one is fenced', async () => {
  await a1.promote();
  expect(await findings('cache', '--skip', 'cache')).toEqual(matching(/^error nodes: shard a has several primaries/));
  // The mark names the first timeline, so it is void on the node that has left it.
  for (const node of [a, a1]) {
    const [client] = await connect(node, 1);
    // On PostgreSQL 15, ALTER SYSTEM takes only a name that the session knows.
    await client.query(`set ${FENCED_SETTING} = ''`);
    await client.query(`alter system set ${FENCED_SETTING} = '1'`).finally(() => client.end());
    await node.configure({});
  }
  expect(await findings('cache', '--skip', 'cache')).toEqual(
    matching(`^warning nodes: .*:${a.options.port}/.* is a fenced former primary of shard a.*pgyard rejoin`),
  );
});
