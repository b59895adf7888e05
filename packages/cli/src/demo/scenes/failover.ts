import { FailoverMonitor } from '@pgyard/replica-health';
import { Pool } from '@pgyard/router';
import { startCluster, waitFor, type Cluster, type SandboxNode } from '@pgyard/sandbox';

import { confirm, NODE_COLUMN, type Scene, type Step } from './scene';

const PAYMENTS = 20;
const INSERT = `INSERT INTO payment VALUES ($1) RETURNING ${NODE_COLUMN}`;

export const failover: Scene = {
  title: 'A monitor replaces a primary that has crashed, and no commit is lost',
  async play({ cluster }) {
    // A shard of its own, since this one does not end up as it began.
    const own = await startCluster({ shards: { c: { replicas: 2 } } });
    try {
      return await crash(own, cluster.node('a'));
    } finally {
      await own.stop();
    }
  },
};

async function crash(cluster: Cluster, witness: SandboxNode): Promise<Step[]> {
  const { primary, replicas } = cluster.shard('c');
  await primary.configure({ synchronous_standby_names: 'ANY 1 (c1, c2)' });
  await primary.query('CREATE TABLE payment (id integer PRIMARY KEY)');
  const nodes = cluster.nodes.map(({ options, peerAddress }) => ({ connection: options, peer: peerAddress }));
  const monitor = new FailoverMonitor({ shard: 'c', nodes, witness: witness.options });
  const pool = new Pool({ ...primary.options, replicas: replicas.map(({ url }) => url), nodeWaitMs: 60_000 });
  // The crash takes idle connections with it, which any pg.Pool reports.
  pool.on('error', () => undefined);
  const said: string[] = [];
  const withNames = (text: string): string =>
    cluster.nodes.reduce(
      (named, { name, peerAddress: { host, port } }) => named.replaceAll(`${host}:${port}`, name),
      text,
    );
  monitor.on('event', ({ kind, message }) => kind === 'step' && said.push(withNames(message)));
  try {
    await monitor.start();
    await waitFor(() => said.length > 0, 'the monitor to see the primary');
    for (let id = 1; id <= PAYMENTS; id++) await pool.query(INSERT, [id]);
    const stepsBefore = said.length;
    await primary.kill();
    const killedAt = performance.now();
    await waitFor(() => pool.status().nodes[0]?.healthy === false, 'the pool to notice the crash');
    const [written] = (await pool.query<{ node: string }>(INSERT, [PAYMENTS + 1])).rows;
    const seconds = ((performance.now() - killedAt) / 1000).toFixed(1);
    confirm(written !== undefined && written.node !== primary.name, 'a standby takes the write');
    const { rowCount } = await cluster.node(written.node).query('SELECT FROM payment');
    confirm(rowCount === PAYMENTS + 1, 'the new primary has every payment');
    return [
      `A further shard has the primary c and two synchronous standbys. Node ${witness.name} is the monitor's witness.`,
      `The pool commits ${PAYMENTS} payments. Then c is killed, and the pool is given one more.`,
      ...said.slice(stepsBefore).map((step) => `monitor: ${step}`),
      `That write ran on ${written.node}, ${seconds} s after the crash. It holds all ${rowCount} payments.`,
    ].map((outcome) => ({ outcome }));
  } finally {
    await Promise.all([monitor.stop(), pool.end()]);
  }
}
