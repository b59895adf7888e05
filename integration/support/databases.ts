import { startCluster, type Cluster, type ClusterOptions, type SandboxNode } from '@pgyard/sandbox';
import pg from 'pg';

/** Like `startCluster`, but each shard is a database of one and the same server. Its nodes take only queries. */
export async function startDatabases({ shards: names, ...rest }: ClusterOptions): Promise<Cluster> {
  const cluster = await startCluster({ ...rest, shards: { server: {} } });
  const server = cluster.node('server');
  const pools: pg.Pool[] = [];
  const shards = [];
  for (const name of Object.keys(names)) {
    await server.query(`create database ${name}`);
    const options = { ...server.options, database: name };
    const pool = new pg.Pool(options).on('error', () => undefined);
    pools.push(pool);
    const primary = { name, options, query: (text, values) => pool.query(text, values) } as SandboxNode;
    shards.push({ name, primary, replicas: [] });
  }
  const shard = (name: string) => shards.find((one) => one.name === name);
  return {
    backEnd: cluster.backEnd,
    tlsCertificate: cluster.tlsCertificate,
    shards,
    nodes: shards.map(({ primary }) => primary),
    shard,
    node: (name) => shard(name).primary,
    caughtUp: () => cluster.caughtUp(),
    async stop() {
      await Promise.all(pools.map((pool) => pool.end()));
      await cluster.stop();
    },
  };
}
