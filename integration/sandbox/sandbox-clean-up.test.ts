import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { waitFor } from '@pgyard/sandbox';
import { stateOf } from '../../packages/sandbox/src/local/process-tree.cjs';

// Owns a running and a paused node, says what they consist of, and then does as it is told.
const OWNER = `
  const { startCluster } = require(${JSON.stringify(require.resolve('../../dist/sandbox'))});
  startCluster({ shards: { a: { replicas: 1 } } }).then(async (cluster) => {
    const nodes = [];
    for (const node of cluster.nodes) {
      const { rows } = await node.query(
        "SELECT pg_read_file('postmaster.pid') AS lock, array(SELECT pid FROM pg_stat_activity) AS pids, " +
          "pg_read_file('/etc/hostname', 0, 64, true) AS hostname",
      );
      nodes.push({ port: node.options.port, ...rows[0] });
    }
    await cluster.node('a1').pause();
    process.stdin.once('data', (order) => {
      if (String(order) === 'throw') throw new Error('on purpose');
      process.stdin.destroy();
      cluster.stop();
    });
    console.log(JSON.stringify({ backEnd: cluster.backEnd, nodes }));
  });`;

const listens = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy())));
    socket.on('error', () => resolve(false));
  });

const sharedMemory = () => spawnSync('ipcs', ['-m'], { encoding: 'utf8' }).stdout;

async function containerExists(id) {
  const { dockerode } = (await (await import('testcontainers')).getContainerRuntimeClient()).container;
  return (await dockerode.listContainers({ all: true, filters: { id: [id] } })).length > 0;
}

async function remainsOf({ backEnd, nodes }) {
  const remains = new Set();
  for (const { port, lock, pids, hostname } of nodes) {
    if (await listens(port)) remains.add('ports');
    if (backEnd === 'containers') {
      if (await containerExists(hostname.trim())) remains.add('containers');
      continue;
    }
    const [postmaster, dataDirectory, , , , , memory] = lock.split('\n');
    if ([Number(postmaster), ...pids].some((pid) => stateOf(pid))) remains.add('processes');
    if (existsSync(dirname(dataDirectory))) remains.add('files');
    const memoryId = memory.trim().split(/\s+/)[1];
    if (new RegExp(`^\\S+ +${memoryId} `, 'm').test(sharedMemory())) remains.add('shared memory');
  }
  return [...remains].sort();
}

let owner;
afterEach(() => owner.kill('SIGKILL'));

test.each([
  ['stop()', () => owner.stdin.write('stop'), [0, null]],
  ['an uncaught error', () => owner.stdin.write('throw'), [1, null]],
  ['Ctrl-C', () => process.kill(-owner.pid, 'SIGINT'), [null, 'SIGINT']],
  ['SIGTERM', () => owner.kill('SIGTERM'), [null, 'SIGTERM']],
  ['SIGKILL of its process group', () => process.kill(-owner.pid, 'SIGKILL'), [null, 'SIGKILL']],
])('leaves nothing behind when its owner ends by %s', async (_, end, ending) => {
  owner = spawn(process.execPath, ['-e', OWNER], { detached: true, env: process.env });
  let errors = '';
  owner.stderr.on('data', (chunk) => (errors += chunk));
  const exit = once(owner, 'exit');
  const [line] = await Promise.race([
    once(createInterface({ input: owner.stdout }), 'line'),
    exit.then(() => Promise.reject(new Error(errors))),
  ]);
  const cluster = JSON.parse(line);
  const isLocal = cluster.backEnd === 'local';
  expect(await remainsOf(cluster)).toEqual(
    isLocal ? ['files', 'ports', 'processes', 'shared memory'] : ['containers', 'ports'],
  );

  end();
  expect(await exit).toEqual(ending);
  if (!isLocal || ending[1] === 'SIGKILL') {
    await waitFor(async () => (await remainsOf(cluster)).length === 0, 'the janitor', 60_000);
  }
  expect(await remainsOf(cluster)).toEqual([]);
});
