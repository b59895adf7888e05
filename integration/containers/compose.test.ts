import { execFile, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';

const PORTS = { a: 5441, a1: 5442, b: 5443, b1: 5444, c: 5445 };
const START_TIMEOUT_MS = 300_000;
const urlOf = (node) => `postgres://postgres:pgyard@127.0.0.1:${PORTS[node]}/postgres`;

async function run(command, ...args) {
  const options = { cwd: join(__dirname, '..', '..'), env: process.env, timeout: START_TIMEOUT_MS };
  return (await promisify(execFile)(command, args, options)).stdout.trim();
}

const composeCommand =
  spawnSync('docker', ['compose', 'version']).status === 0 ? ['docker', 'compose'] : ['docker-compose'];
// A project of its own, so that `down` cannot take a developer's data.
const compose = (...args) => run(...composeCommand, '--project-name', `pgyard-test-${process.pid}`, ...args);
const containers = async () => JSON.parse(await run('docker', 'inspect', ...(await compose('ps', '-q')).split('\n')));

async function up() {
  await compose('up', '-d');
  const isHealthy = ({ State }) => State.Health.Status === 'healthy';
  await waitFor(async () => (await containers()).every(isHealthy), 'every health check', START_TIMEOUT_MS);
}

async function ask(node, text) {
  const client = new pg.Client(urlOf(node));
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

beforeAll(up, START_TIMEOUT_MS);
afterAll(() => compose('down', '--volumes'), START_TIMEOUT_MS);

test('publishes ports on 127.0.0.1 only', async () => {
  const published = (await containers()).flatMap(({ NetworkSettings }) => Object.values(NetworkSettings.Ports).flat());
  expect(published.map(({ HostIp, HostPort }) => `${HostIp}:${HostPort}`).sort()).toEqual(
    Object.values(PORTS).map((port) => `127.0.0.1:${port}`),
  );
});

test('has an empty spare that is ready for logical replication', async () => {
  const text = `SELECT pg_is_in_recovery() AS replica, current_setting('wal_level') AS wal,
    (SELECT count(*)::int FROM pg_tables WHERE schemaname = 'public') AS tables`;
  expect(await ask('c', text)).toEqual([{ replica: false, wal: 'logical', tables: 0 }]);
});

test('after pgyard init, writes go to both primaries and reads come from their replicas', async () => {
  await run(process.execPath, 'dist/cli/main.js', 'init');
  const pool = new Pool({ connectionString: urlOf('a'), sharding: true });
  const node = "current_setting('cluster_name') AS node";
  const primaries = new Set();
  try {
    for (let id = 1; id <= 20; id++) {
      const insert = `INSERT INTO customer (customer_id, name) VALUES ($1, $2) RETURNING ${node}`;
      const primary = (await pool.query(insert, [id, `customer ${id}`])).rows[0].node;
      primaries.add(primary);
      await waitFor(async () => {
        const { rows } = await pool.query(`SELECT name, ${node} FROM customer WHERE customer_id = $1`, [id]);
        expect(rows).toMatchObject([{ name: `customer ${id}` }]);
        return rows[0].node === `${primary}1`;
      }, `a read on the replica of ${primary}`);
    }
  } finally {
    await pool.end();
  }
  expect([...primaries].sort()).toEqual(['a', 'b']);
});

test(
  'keeps its data and streams again after down and up',
  async () => {
    await ask('a', 'CREATE TABLE kept AS SELECT 1 AS id');
    await compose('down');
    await up();
    await ask('a', 'INSERT INTO kept VALUES (2)');
    await waitFor(async () => (await ask('a1', 'SELECT id FROM kept')).length === 2, 'the replica to stream');
    expect(await ask('a1', 'SELECT sum(id)::int FROM kept')).toEqual([{ sum: 3 }]);
  },
  START_TIMEOUT_MS,
);
