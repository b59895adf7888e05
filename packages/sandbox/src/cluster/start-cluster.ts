import { randomBytes } from 'node:crypto';
import { settleAll, YardError } from '@pgyard/errors';
import type { ClusterSpec } from '../back-end';
import { catchUp } from './catch-up';
import { selfSignedCertificate } from '../certificate';
import { ClusterNode } from './cluster-node';
import { layOut, type ShardLayout } from './layout';
import { openBackEnd } from './open-back-end';
import { Ports } from '../ports';
import type { Cluster, ClusterOptions } from '../types';
import { waitFor } from '../wait-for';

/** Starts real primaries with streaming replicas. They end with `stop()`, or with this process, however it ends. */
export async function startCluster(options: ClusterOptions): Promise<Cluster> {
  const layout = layOut(options.shards);
  const spec: ClusterSpec = {
    credentials: { user: 'postgres', password: randomBytes(12).toString('hex'), database: 'postgres' },
    settings: options.settings ?? {},
    certificate: options.tls ? selfSignedCertificate() : undefined,
    icuLocale: options.icuLocale,
    severable: options.severable ?? false,
  };
  const ports = new Ports();
  const backEnd = await openBackEnd(spec, ports);
  const created: ClusterNode[] = [];

  let stopped: Promise<void> | undefined;
  const stop = (): Promise<void> => {
    if (stopped) return stopped;
    for (const node of created) node.remove();
    return (stopped = backEnd.destroy().finally(() => ports.release()));
  };

  const startShard = async ({ name, replicas: replicaNames }: ShardLayout): Promise<RunningShard> => {
    const nodes: ClusterNode[] = [];
    for (const server of await backEnd.createShard(name, replicaNames)) {
      const node = new ClusterNode(server, spec.credentials, spec.severable ? await ports.reserve() : undefined);
      nodes.push(node);
      created.push(node);
    }
    const [primary, ...replicas] = nodes as [ClusterNode, ...ClusterNode[]];
    await primary.start();
    await settleAll(replicas.map((replica) => replica.start()));
    await waitFor(
      () =>
        primary.holds("(SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming') = $1", [replicas.length]),
      `the replicas of shard ${name} to stream`,
    );
    return { name, primary, replicas };
  };

  try {
    const shards = await settleAll(layout.map(startShard));
    const nodes = shards.flatMap(nodesOf);
    return {
      backEnd: backEnd.kind,
      shards,
      nodes,
      tlsCertificate: spec.certificate?.pem,
      shard: (name) => named('shard', shards, name),
      node: (name) => named('node', nodes, name),
      caughtUp: async () => void (await settleAll(shards.map((shard) => catchUp(nodesOf(shard))))),
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}

interface RunningShard {
  readonly name: string;
  readonly primary: ClusterNode;
  readonly replicas: readonly ClusterNode[];
}

function nodesOf({ primary, replicas }: RunningShard): ClusterNode[] {
  return [primary, ...replicas];
}

function named<T extends { readonly name: string }>(kind: string, all: readonly T[], name: string): T {
  const found = all.find((each) => each.name === name);
  if (found) return found;
  throw new YardError(
    'PGYARD_SANDBOX_USAGE',
    `the cluster has no ${kind} named "${name}".`,
    `use one of: ${all.map((each) => each.name).join(', ')}.`,
  );
}
