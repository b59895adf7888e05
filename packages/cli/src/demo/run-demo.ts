import {
  initCluster,
  parseAddress,
  parseConfig,
  planSharding,
  withClusterPool,
  type Config,
  type PlanReport,
} from '@pgyard/admin';
import { startCluster, type Cluster } from '@pgyard/sandbox';

import type { Context } from '../io/context';
import { table } from '../io/output';
import { describePlanned } from '../io/plan-summary';
import { keep } from './keep';
import { isReplica, type Scene, type Stage, type Step } from './scenes/scene';
import { failover } from './scenes/failover';
import { joinById } from './scenes/join-by-id';
import { liveMove } from './scenes/live-move';
import { load } from './scenes/load';
import { pausedReplica } from './scenes/paused-replica';
import { replicaRead } from './scenes/replica-read';
import { scatterGather } from './scenes/scatter-gather';
import { write } from './scenes/write';

const SCENES: readonly Scene[] = [load, write, replicaRead, pausedReplica, joinById, scatterGather, liveMove, failover];

const SCHEMA = `
  CREATE TABLE customer (customer_id integer PRIMARY KEY, name text NOT NULL);
  CREATE TABLE invoice (
    invoice_id serial PRIMARY KEY,
    customer_id integer NOT NULL REFERENCES customer ON DELETE CASCADE,
    total numeric(10, 2) NOT NULL
  );
  CREATE TABLE invoice_line (
    line_id serial PRIMARY KEY,
    invoice_id integer NOT NULL REFERENCES invoice ON DELETE CASCADE,
    item text NOT NULL
  )`;

export async function runDemo(keepUp: boolean, context: Context): Promise<void> {
  const { output } = context;
  output.lines('Starting two shards, each a PostgreSQL primary with a streaming replica...');
  const cluster = await startCluster({ shards: { a: { replicas: 1 }, b: { replicas: 1 } } });
  try {
    const { config, plan } = await setUp(cluster);
    const nodes = cluster.nodes.map(({ name, options: { host, port } }) => {
      return { name, role: roleOf(cluster, name), address: `${host}:${port}` };
    });
    output.lines(...table(nodes.map(({ name, role, address }) => ['', name, role, address])));
    output.lines(
      'The schema is an ordinary one. "pgyard plan --tenant customer" reads it, and places its tables:',
      ...table(plan.tables.map((planned) => ['', planned.table, describePlanned(planned)])),
      'Each server names itself in its answers.',
    );
    const scenes = await withClusterPool({ kind: 'config', config }, (pool) =>
      play({ cluster, pool, config }, context),
    );
    if (keepUp) await keep(config, context, (kept) => output.result({ nodes, scenes, kept }));
    else output.result({ nodes, scenes });
  } finally {
    await cluster.stop();
  }
  output.lines('', 'The cluster is stopped and its files are removed.');
}

async function setUp(cluster: Cluster): Promise<{ config: Config; plan: PlanReport }> {
  const shards: Record<string, unknown> = {};
  for (const { name, primary, replicas } of cluster.shards) {
    await primary.query(SCHEMA);
    const peer = `${primary.peerAddress.host}:${primary.peerAddress.port}`;
    shards[name] = { primary: { url: primary.url, peer }, replicas: replicas.map((replica) => replica.url) };
  }
  const plan = await planSharding(parseAddress(cluster.node('a').url, {}), { tenant: 'customer' });
  const tables = Object.fromEntries(plan.tables.map((planned) => [planned.table, planned.config]));
  const config = parseConfig(JSON.stringify({ shards, tables }), 'the demo', {});
  await initCluster(config);
  return { config, plan };
}

async function play(stage: Stage, { output }: Context): Promise<{ title: string; steps: Step[] }[]> {
  const played = [];
  for (const [index, scene] of SCENES.entries()) {
    output.lines('', `${index + 1}. ${scene.title}`);
    const steps = await scene.play(stage);
    for (const { sql, ranOn, outcome } of steps) {
      const nodes = ranOn?.map((name) => `${name} (${roleOf(stage.cluster, name)})`).join(' and ');
      if (sql === undefined) output.lines(`   ${outcome}`);
      else output.lines(`   ${sql}`, `   -> ${nodes === undefined ? '' : `ran on ${nodes}: `}${outcome}`);
    }
    played.push({ title: scene.title, steps });
  }
  return played;
}

function roleOf(cluster: Cluster, name: string): string {
  return isReplica(cluster, name) ? 'replica' : 'primary';
}
