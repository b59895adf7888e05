// pgbench's read-only run through `pgyard serve`, beside PgBouncer, Pgpool-II and a direct connection.
// Needs Debian's pgbench, pgbouncer and pgpool2. Usage: npm run bench:gateway -- [seconds for each run] [rounds]
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { startCluster, waitFor } from '../dist/sandbox/index.js';

const [SECONDS = 3, ROUNDS = 3] = process.argv.slice(2).map(Number);
const [CLIENTS, SCALE, NOBODY] = [16, 10, 65534];
const MODES = ['simple', 'extended', 'prepared'];
const HOST = '127.0.0.1';

const cluster = await startCluster({ shards: { a: { replicas: 1 } }, settings: { shared_buffers: '256MB' } });
const [primary, replica] = cluster.nodes;
const { user, password, database } = primary.options;
const env = { ...process.env, PGHOST: HOST, PGUSER: user, PGPASSWORD: password, PGDATABASE: database };
env.PATH += `${delimiter}/usr/sbin`;
const folders = [];
const children = [];

const pgbench = (port, ...args) => promisify(execFile)('pgbench', ['-p', port, ...args], { env });

async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** `prepare` gets a port and a function that writes a file, and gives the command line. */
async function start(prepare, { asNobody = true, more = {} } = {}) {
  const [port, folder] = [await freePort(), mkdtempSync(join(tmpdir(), 'pgyard-bench-'))];
  folders.push(folder);
  chmodSync(folder, 0o777);
  const write = (name, lines) => {
    writeFileSync(join(folder, name), `${lines.join('\n')}\n`);
    chmodSync(join(folder, name), 0o666);
    return join(folder, name);
  };
  const [program, ...args] = prepare(port, write, folder);
  const account = asNobody && process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  children.push(spawn(program, args, { env: { ...env, ...more }, stdio: 'ignore', ...account }));
  const answers = async () => {
    const client = new pg.Client({ ...primary.options, port }).on('error', () => undefined);
    return client.connect().then(
      () => client.end().then(() => true),
      () => false,
    );
  };
  await waitFor(answers, `${program} to take clients`);
  return port;
}

const pgBouncer = () =>
  start((port, write) => [
    'pgbouncer',
    write('ini', [
      ...['[databases]', `${database} = host=${HOST} port=${primary.options.port}`, '[pgbouncer]'],
      ...[`listen_addr = ${HOST}`, `listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = scram-sha-256'],
      `auth_file = ${write('users', [`"${user}" "${password}"`])}`,
    ]),
  ]);

const pgpool = (nodes) =>
  start((port, write, folder) => {
    const settings = {
      ...{ backend_clustering_mode: 'streaming_replication', listen_addresses: HOST, port, socket_dir: folder },
      ...{ pcp_listen_addresses: '', pcp_socket_dir: folder, logdir: folder, pid_file_name: join(folder, 'pid') },
      ...{ load_balance_mode: nodes.length > 1 ? 'on' : 'off', sr_check_user: user, sr_check_password: password },
      pool_passwd: write('passwords', [`${user}:TEXT${password}`]),
    };
    for (const [at, { options }] of nodes.entries()) {
      // As the gateway does, it sends all reads to the replica if there is one.
      const weight = Number(at === nodes.length - 1);
      Object.assign(settings, {
        [`backend_hostname${at}`]: HOST,
        [`backend_port${at}`]: options.port,
        [`backend_weight${at}`]: weight,
      });
    }
    const lines = Object.entries(settings).map(
      ([name, value]) => `${name} = ${typeof value === 'number' ? value : `'${value}'`}`,
    );
    return ['pgpool', '-n', '-f', write('pgpool.conf', lines), '-F', write('pcp.conf', [])];
  });

const gateway = (more) =>
  start(
    (port) => [
      process.execPath,
      join(import.meta.dirname, '../dist/cli/main.js'),
      'serve',
      '--url',
      primary.url,
      '--port',
      port,
    ],
    { asNobody: false, more },
  );

async function rate(port, mode, seconds) {
  const { stdout } = await pgbench(port, '-n', '-S', '-M', mode, '-c', CLIENTS, '-T', seconds);
  return Number(/^tps = ([\d.]+)/m.exec(stdout)[1]);
}

/** How much the memory of the newest gateway grows while a client takes this many MB, at half the pace that it could. */
async function growthMb(port, megabytes) {
  const resident = () =>
    Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${children.at(-1).pid}/status`, 'utf8'))[1]) / 1024;
  const client = new pg.Client({ ...primary.options, port });
  await client.connect();
  const { stream } = client.connection;
  const before = resident();
  let most = before;
  const timer = setInterval(() => {
    most = Math.max(most, resident());
    if (stream.isPaused()) stream.resume();
    else stream.pause();
  }, 500);
  const rows = new pg.Query(`select repeat('x', 1000), generate_series(1, ${megabytes * 1000})`).on(
    'row',
    () => undefined,
  );
  await once(client.query(rows), 'end').finally(() => clearInterval(timer));
  stream.resume();
  await client.end();
  return Math.round(most - before);
}

try {
  await pgbench(primary.options.port, '-i', '-q', '-s', SCALE);
  await cluster.caughtUp();
  const eventual = JSON.stringify({ consistency: 'eventual' });
  const ports = {
    direct: primary.options.port,
    PgBouncer: await pgBouncer(),
    'Pgpool-II': await pgpool([primary]),
    pgyard: await gateway(),
    'Pgpool-II, replica': await pgpool([primary, replica]),
    'pgyard, replica, eventual': await gateway({ PGYARD_REPLICAS: replica.url, PGYARD_OPTIONS: eventual }),
    'pgyard, replica, strong': await gateway({ PGYARD_REPLICAS: replica.url }),
  };
  const table = Object.fromEntries(Object.keys(ports).map((name) => [name, {}]));
  for (const mode of MODES) {
    const rates = new Map(Object.keys(ports).map((name) => [name, []]));
    for (const port of Object.values(ports)) await rate(port, mode, 3);
    for (let round = 0; round < ROUNDS; round++)
      for (const [name, taken] of rates) taken.push(await rate(ports[name], mode, SECONDS));
    const median = (name) => rates.get(name).sort((a, b) => a - b)[ROUNDS >> 1];
    for (const name of rates.keys())
      table[name][mode] = `${Math.round(median(name))} (${(median(name) / median('direct')).toFixed(2)})`;
  }
  console.log(`Statements a second with ${CLIENTS} clients, and their ratio to a direct connection:`);
  console.table(table);
  const fresh = await gateway();
  for (const megabytes of [200, 2000])
    console.log(`A slow client reads ${megabytes} MB: the gateway grows by ${await growthMb(fresh, megabytes)} MB.`);
} finally {
  await Promise.all(children.map((child) => child.exitCode === null && child.kill('SIGINT') && once(child, 'exit')));
  await cluster.stop();
  for (const folder of folders) rmSync(folder, { recursive: true });
}
