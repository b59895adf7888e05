import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import pg from 'pg';

import { waitFor } from '../../dist/sandbox/index.js';

const NOBODY = 65534;
const find = (name) =>
  [...process.env.PATH.split(delimiter), '/usr/sbin'].map((path) => join(path, name)).find(existsSync);
const settings = (values) =>
  Object.entries(values)
    .map(([name, value]) => `${name} = ${value}\n`)
    .join('');

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Undefined if the program is not installed. `configure` writes its files and gives its arguments. */
async function startProxy(program, { options: target }, configure) {
  const binary = find(program);
  if (!binary) return void console.log(`${program} is not installed, so it is left out.`);
  const folder = mkdtempSync(join(tmpdir(), 'pgyard-bench-'));
  chmodSync(folder, 0o777);
  const write = (name, text) => (
    writeFileSync(join(folder, name), text, { mode: 0o666 }),
    chmodSync(join(folder, name), 0o666),
    join(folder, name)
  );
  const options = { ...target, host: '127.0.0.1', port: await freePort() };
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  const child = spawn(binary, await configure({ folder, write, port: options.port }), { stdio: 'ignore', ...user });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGINT');
  process.on('exit', kill);
  const stop = async () => {
    child.kill(program === 'pgbouncer' ? 'SIGTERM' : 'SIGINT');
    await exited;
    process.off('exit', kill);
    rmSync(folder, { recursive: true });
  };
  const answers = async () => {
    const client = new pg.Client(options);
    return client.connect().then(
      () => client.end().then(() => true),
      () => false,
    );
  };
  await waitFor(answers, `${program} to take connections`).catch(async (error) => {
    await stop();
    throw error;
  });
  return { options, stop };
}

/** In transaction mode, in front of one node: PgBouncer does not route. */
export function startPgBouncer(node, connections) {
  const { host, port: nodePort, user, password, database } = node.options;
  return startProxy('pgbouncer', node, ({ folder, write, port }) => {
    const own = {
      listen_addr: '127.0.0.1',
      listen_port: port,
      unix_socket_dir: folder,
      auth_type: 'scram-sha-256',
      auth_file: write('users', `"${user}" "${password}"\n`),
      pool_mode: 'transaction',
      default_pool_size: connections,
      max_client_conn: 200,
    };
    return [write('ini', `[databases]\n${database} = host=${host} port=${nodePort}\n[pgbouncer]\n${settings(own)}`)];
  });
}

/** Writes go to the primary and reads to the replica. */
export function startPgpool(primary, replica, connections) {
  const { user, password, database } = primary.options;
  return startProxy('pgpool', primary, async ({ folder, write, port }) => {
    const backends = [primary, replica].map(({ options }, index) =>
      settings({
        [`backend_hostname${index}`]: `'${options.host}'`,
        [`backend_port${index}`]: options.port,
        [`backend_weight${index}`]: index,
      }),
    );
    const own = {
      ...{
        backend_clustering_mode: `'streaming_replication'`,
        load_balance_mode: 'on',
        num_init_children: connections + 2,
        max_pool: 1,
      },
      ...{ listen_addresses: `'127.0.0.1'`, port, pcp_listen_addresses: `''`, pcp_port: await freePort() },
      ...{
        socket_dir: `'${folder}'`,
        pcp_socket_dir: `'${folder}'`,
        logdir: `'${folder}'`,
        pid_file_name: `'${folder}/pid'`,
      },
      ...{ sr_check_user: `'${user}'`, sr_check_password: `'${password}'`, sr_check_database: `'${database}'` },
      pool_passwd: `'passwords'`,
    };
    write('passwords', `${user}:TEXT${password}\n`);
    return ['-n', '-f', write('pgpool.conf', settings(own) + backends.join('')), '-F', write('pcp.conf', '')];
  });
}
