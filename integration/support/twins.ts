import type { Pool, PoolConfig } from '@pgyard/router';
import { startCluster, type Cluster, type ClusterOptions } from '@pgyard/sandbox';
import type { DistributionDefinition, ShardMap, TableDefinition } from '@pgyard/shard-map';
import pg from 'pg';
import { startDatabases } from './databases';
import { poolOnShards } from './gateway';
import { MULTIPLEX, writeCatalog } from './yard';

/** Three shards, and as the oracle one plain database with the same schema. */
export function useTwins(
  schema: string,
  tables: readonly TableDefinition[],
  {
    onOneServer,
    distributions,
    ...options
  }: Partial<ClusterOptions> & { onOneServer?: boolean; distributions?: DistributionDefinition[] } = {},
) {
  const pools: pg.Pool[] = [];
  const twins = {
    cluster: undefined as unknown as Cluster,
    map: undefined as unknown as ShardMap,
    plain: undefined as unknown as pg.Pool,
    pool(more: PoolConfig = {}) {
      pools.push(poolOnShards({ ...twins.cluster.node('a').options, sharding: true, multiplex: MULTIPLEX, ...more }));
      return pools.at(-1) as Pool;
    },
    onEachShard: (sql: string) =>
      Promise.all(twins.cluster.shards.map(async ({ primary }) => (await primary.query(sql)).rows)),
  };
  beforeAll(async () => {
    twins.cluster = await (onOneServer ? startDatabases : startCluster)({
      shards: { a: {}, b: {}, c: {} },
      ...options,
    });
    const home = twins.cluster.node('a');
    await home.query('create database plain');
    twins.plain = new pg.Pool({ ...home.options, database: 'plain' }).on('error', () => undefined);
    await twins.plain.query(schema);
    await twins.onEachShard(schema);
    twins.map = await writeCatalog(twins.cluster, tables, undefined, distributions);
  });
  afterEach(() => Promise.all(pools.splice(0).map((pool) => (pool.ending ? undefined : pool.end()))));
  afterAll(async () => {
    await twins.plain?.end();
    await twins.cluster?.stop();
  });
  return twins;
}

/** All that a caller can see of a statement's outcome. */
export function outcomeOf(db: Pick<pg.Pool, 'query'>, text: string | pg.QueryConfig, values?: unknown[]) {
  return db.query(text as string, values).then(
    ({ command, rowCount, rows, fields }) => ({ command, rowCount, rows, names: fields.map(({ name }) => name) }),
    ({ code, message }) => ({ code, message: code?.startsWith('PGYARD') ? message : undefined }),
  );
}
