import { startCluster, waitFor } from '@pgyard/sandbox';
import pg from 'pg';

let cluster, a, a1, b;
const clients = [];

beforeAll(async () => {
  cluster = await startCluster({
    shards: { a: { replicas: 2 }, b: { replicas: 0 } },
    settings: { max_connections: '30', 'app.motto': "it's a \\ b" },
    tls: true,
    icuLocale: 'en-US',
    severable: true,
  });
  [a, a1, b] = ['a', 'a1', 'b'].map((name) => cluster.node(name));
  await a.query('CREATE TABLE t (id int PRIMARY KEY)');
  await cluster.caughtUp();
});
afterEach(() => clients.splice(0).forEach((client) => client.connection.stream.destroy()));
afterAll(() => cluster?.stop());

async function connect(node, options = {}) {
  const client = new pg.Client({ ...node.options, ...options }).on('error', () => {});
  clients.push(client);
  await client.connect();
  return client;
}

const value = async (on, expression) => (await on.query(`SELECT (${expression}) AS value`)).rows[0].value;
const has = (on, id) => value(on, `EXISTS (SELECT FROM t WHERE id = ${id})`);
const insert = (id) => a.query('INSERT INTO t VALUES ($1)', [id]);

/** Sends a query that must go unanswered while a node that is well answers many. */
async function unanswered(client) {
  let settled = false;
  const answer = value(client, '42').finally(() => (settled = true));
  answer.catch(() => {});
  for (let round = 0; round < 50; round++) await value(b, '1');
  expect(settled).toBe(false);
  return { answer };
}

test('runs on the back end that was asked for', async () => {
  expect(cluster.backEnd).toBe(process.env.PGYARD_SANDBOX || 'local');
});

test('names its nodes, and gives each shard its own system identifier', async () => {
  const ofAll = (expression) => Promise.all(cluster.nodes.map((node) => value(node, expression)));
  expect(await ofAll("current_setting('cluster_name')")).toEqual(['a', 'a1', 'a2', 'b']);
  expect(await ofAll('pg_is_in_recovery()')).toEqual([false, true, true, false]);
  const ids = await ofAll('SELECT system_identifier FROM pg_control_system()');
  expect(ids.map((id) => id === ids[0])).toEqual([true, true, true, false]);
  expect(
    await value(a, 'SELECT array_agg(application_name ORDER BY application_name) FROM pg_stat_replication'),
  ).toEqual(['a1', 'a2']);
  expect(() => cluster.node('c')).toThrow('no node named "c"');
});

test('applies settings and the collation', async () => {
  expect(await value(a1, "current_setting('app.motto')")).toBe("it's a \\ b");
  expect(await value(a1, "'a' < 'B'")).toBe(true);
});

test('asks for the password, and offers TLS that its certificate verifies', async () => {
  await expect(connect(a, { password: 'wrong' })).rejects.toMatchObject({ code: '28P01' });
  await expect(connect(a, { ssl: true })).rejects.toThrow(/self.signed/);
  const client = await connect(a1, { ssl: { ca: cluster.tlsCertificate } });
  expect(await value(client, 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()')).toBe(true);
});

test('catches up after an asynchronous commit and after a WAL switch', async () => {
  await a.query('SET LOCAL synchronous_commit = off; INSERT INTO t VALUES (1)');
  await cluster.caughtUp();
  expect(await has(a1, 1)).toBe(true);
  await a.query('SELECT pg_switch_wal()');
  await cluster.caughtUp();
});

test('catches up with WAL that no commit has flushed', async () => {
  await (await connect(a)).query('BEGIN; INSERT INTO t VALUES (100)');
  const written = await value(a, 'pg_current_wal_insert_lsn()');
  await cluster.caughtUp();
  expect(await value(a1, `pg_last_wal_replay_lsn() >= '${written}'`)).toBe(true);
});

test('pauses and resumes replay', async () => {
  await a1.pauseReplay();
  await insert(2);
  await cluster.caughtUp();
  expect(await has(a1, 2)).toBe(false);
  await a1.resumeReplay();
  await cluster.caughtUp();
  expect(await has(a1, 2)).toBe(true);
});

test.each([
  ['stop', 3, { code: '57P01' }],
  ['kill', 4, { message: expect.stringMatching(/terminated unexpectedly|ECONNRESET/) }],
])('after %s a primary refuses connections, and comes back on its port with its data', async (how, id, failure) => {
  await insert(id);
  const running = (await connect(a)).query('SELECT pg_sleep(60)').catch((error) => error);
  await waitFor(() => value(a, "EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')"), 'the query');
  await a[how]();
  expect(await running).toMatchObject(failure);
  await expect(connect(a)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  await a.start();
  expect(await has(await connect(a), id)).toBe(true);
  await insert(-id);
  await cluster.caughtUp();
  expect(await has(a1, -id)).toBe(true);
});

test('a paused node is silent until it resumes, and can be killed', async () => {
  const client = await connect(a1);
  await a1.pause();
  const { answer } = await unanswered(client);
  await a1.resume();
  expect(await answer).toBe(42);
  await a1.pause();
  await a1.kill();
  await a1.start();
  expect(await value(a1, 'pg_is_in_recovery()')).toBe(true);
});

test('a node cut off from clients is silent to them and still replicates', async () => {
  const client = await connect(a1);
  await a1.cutOff('clients');
  const { answer } = await unanswered(client);
  await expect(connect(a1, { connectionTimeoutMillis: 200 })).rejects.toThrow('timeout');
  await insert(5);
  await cluster.caughtUp();
  expect(await has(a1, 5)).toBe(true);
  await a1.reconnect();
  expect(await answer).toBe(42);
});

test.each([
  ['a1', 6, true],
  ['a', 7, false],
])('with %s cut off from peers, clients reach it and WAL does not flow', async (name, id, reachesOtherReplica) => {
  await cluster.node(name).cutOff('peers');
  await (await connect(a)).query('INSERT INTO t VALUES ($1)', [id]);
  await cluster.caughtUp();
  const client = await connect(a1);
  for (let round = 0; round < 50; round++) expect(await has(client, id)).toBe(false);
  expect(await has(cluster.node('a2'), id)).toBe(reachesOtherReplica);
  expect(await value(a1, 'SELECT status FROM pg_stat_wal_receiver')).toBe('streaming');
  await cluster.node(name).reconnect();
  await cluster.caughtUp();
  expect(await has(client, id)).toBe(true);
});

test('configures a running node, and resets', async () => {
  await b.configure({ work_mem: '7168kB' });
  expect(await value(await connect(b), "current_setting('work_mem')")).toBe('7MB');
  await b.configure({ work_mem: null });
  expect(await value(b, "current_setting('work_mem')")).toBe('4MB');
});

const conninfo = ({ peerAddress: { host, port }, options: { user, password, database } }) =>
  `host=${host} port=${port} user=${user} password=${password} dbname=${database}`;

test('one shard can subscribe to another', async () => {
  await insert(8);
  await a.query('CREATE PUBLICATION p FOR TABLE t');
  await b.query('CREATE TABLE t (id int PRIMARY KEY)');
  await b.query(`CREATE SUBSCRIPTION s CONNECTION '${conninfo(a)}' PUBLICATION p`);
  await waitFor(() => has(b, 8), 'the row to be copied');
  await b.query('DROP SUBSCRIPTION s');
  expect(await has(b, 8)).toBe(true);
});

test('promotes a replica, which another can follow', async () => {
  await cluster.caughtUp();
  await a.stop();
  await a1.promote();
  await cluster.node('a2').configure({ primary_conninfo: conninfo(a1) });
  await a1.query('INSERT INTO t VALUES (9)');
  await cluster.caughtUp();
  expect(await has(cluster.node('a2'), 9)).toBe(true);
});

test("shows the server's own words for a setting that it rejects", async () => {
  await expect(startCluster({ shards: { a: {} }, settings: { work_mem: 'plenty' } })).rejects.toMatchObject({
    code: 'PGYARD_SANDBOX_START',
    message: expect.stringContaining('"work_mem": "plenty"'),
  });
});
