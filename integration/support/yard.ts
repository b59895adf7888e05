import { Pool, type PoolConfig } from '@pgyard/router';
import { startCluster, waitFor, type Cluster, type ClusterOptions, type SandboxNode } from '@pgyard/sandbox';
import { ShardMap, type DistributionDefinition, type TableDefinition } from '@pgyard/shard-map';
import {
  checkedIndexes,
  crossingChanges,
  createCatalog,
  installClaimTriggers,
  installSupport,
  installTriggersAndSequences,
  writeIdentity,
} from '@pgyard/shard-map/internal';
import pg from 'pg';

/** The name of the node that a statement runs on. */
export const NODE = `current_setting('cluster_name')`;
/** PGYARD_TEST_MULTIPLEX=1 runs the suites with `multiplex` on. */
export const MULTIPLEX = process.env.PGYARD_TEST_MULTIPLEX === '1';
export const MODES = ['replicas', 'sharding'] as const;

export const sharded = (name: string, key: string): TableDefinition => ({
  schema: 'public',
  name,
  placement: { kind: 'sharded', key, distribution: 'hash' },
});
export const child = (name: string, parent: string, via?: string): TableDefinition => ({
  schema: 'public',
  name,
  placement: { kind: 'sharded', key: '', distribution: 'hash', parent: { schema: 'public', name: parent, via } },
});
export const shardedOrHome = (name: string, key: string): TableDefinition => ({
  schema: 'public',
  name,
  placement: { kind: 'sharded', key, distribution: 'hash', nulls: 'home' },
});
export const reference = (name: string): TableDefinition => ({
  schema: 'public',
  name,
  placement: { kind: 'reference' },
});

const ORDERS = 'create table o (id int, tenant int, amt numeric, name text, primary key (tenant, id))';

export async function writeCatalog(
  cluster: Cluster,
  tables: readonly TableDefinition[],
  names?: readonly string[],
  distributions?: readonly DistributionDefinition[],
) {
  const address = ({ options }: SandboxNode) => `postgres://${options.host}:${options.port}/${options.database}`;
  const shards = cluster.shards.filter(({ name }) => names?.includes(name) ?? true);
  const map = ShardMap.create({
    shards: shards.map(({ name, primary, replicas }) => ({
      name,
      primary: address(primary),
      replicas: replicas.map(address),
    })),
    tables,
    distributions,
  });
  for (const { name, primary } of shards) {
    await writeIdentity(primary, { clusterId: map.clusterId, shard: name });
    await installSupport(primary, map, name);
    await installTriggersAndSequences(primary, map, name);
  }
  await installClaims(
    shards.map(({ primary }) => primary),
    map,
  );
  await createCatalog(shards[0].primary, map);
  return map;
}

/** For tables that have no rows yet. The first node is the home shard's. */
export async function installClaims(primaries: readonly SandboxNode[], map: ShardMap) {
  let indexes;
  for (const { options } of primaries) {
    const client = new pg.Client(options);
    await client.connect();
    await client.query('begin');
    indexes ??= await checkedIndexes(client, map);
    for (const index of indexes) await installClaimTriggers(client, index, true);
    const [{ shard }] = (await client.query('select shard from pgyard.identity')).rows;
    for (const change of await crossingChanges(client, map, shard)) await change.apply(client);
    await client.query('commit');
    await client.end();
  }
}

export function tenantOn(map: ShardMap, shard: string, after = 0) {
  const placement = { kind: 'sharded', key: 'tenant', distribution: 'hash' } as const;
  for (let tenant = after + 1; ; tenant++) if (map.ownerOf(placement, 'integer', tenant) === shard) return tenant;
}

/**
 * A cluster for the tests of one `describe`, with the table `o`. With sharding, `primary` and `replicas` are those of
 * shard b, which owns `tenant`, so that the tests leave the home shard.
 */
export function useYard(
  mode: (typeof MODES)[number],
  setUp: { replicas?: number; schema?: string } & Partial<ClusterOptions> = {},
) {
  const { replicas: count = 1, schema = '', ...clusterOptions } = setUp;
  const pools: Pool[] = [];
  const yard = {
    cluster: undefined as unknown as Cluster,
    home: undefined as unknown as SandboxNode,
    primary: undefined as unknown as SandboxNode,
    replicas: [] as readonly SandboxNode[],
    tenant: 1,
    homeTenant: 1,
    nextId: 1000,
    config: (more: PoolConfig = {}): PoolConfig => ({
      ...yard.home.options,
      ...(mode === 'sharding'
        ? { sharding: true }
        : { replicas: yard.replicas.map(({ options: { host, port } }) => ({ host, port })) }),
      // A loaded test machine must not look like a lagging replica.
      catchUpMs: 1000,
      multiplex: MULTIPLEX,
      ...more,
    }),
    pool(more: PoolConfig = {}) {
      const pool = new Pool(yard.config(more));
      pools.push(pool);
      return pool;
    },
    async everywhere(sql: string) {
      for (const { primary } of yard.cluster.shards) await primary.query(sql);
      await yard.cluster.caughtUp();
    },
    /** A read of the tenant's rows that says where it ran. */
    read: (more = '') => `select ${NODE} as node, count(*)::int as n ${more} from o where tenant = ${yard.tenant}`,
    async nodeOf(db: { query: Pool['query'] }, config: object = {}): Promise<string> {
      return (await db.query({ text: yard.read(), ...config })).rows[0].node;
    },
    async insert(db: { query: Pool['query'] }) {
      const id = yard.nextId++;
      await db.query('insert into o (id, tenant) values ($1, $2)', [id, yard.tenant]);
      return id;
    },
    async find(
      db: { query: Pool['query'] },
      id: number,
      config: object = {},
    ): Promise<{ node: string; found: boolean }> {
      const text = `select ${NODE} as node, count(*) = 1 as found from o where tenant = $1 and id = $2`;
      return (await db.query({ text, values: [yard.tenant, id], ...config })).rows[0];
    },
  };

  beforeAll(async () => {
    const shards = mode === 'sharding' ? { a: { replicas: 1 }, b: { replicas: count } } : { a: { replicas: count } };
    yard.cluster = await startCluster({ shards, ...clusterOptions });
    yard.home = yard.cluster.node('a');
    ({ primary: yard.primary, replicas: yard.replicas } = yard.cluster.shards.at(-1)!);
    if (mode === 'sharding') {
      const map = await writeCatalog(yard.cluster, [sharded('o', 'tenant')]);
      yard.tenant = tenantOn(map, 'b');
      yard.homeTenant = tenantOn(map, 'a');
    }
    await yard.everywhere(`${ORDERS}; ${schema}`);
  });
  afterEach(() => Promise.all(pools.splice(0).map((pool) => (pool.ending ? undefined : pool.end()))));
  afterAll(() => yard.cluster?.stop());
  return yard;
}

export async function withClient<T>(pool: Pool, work: (client: import('pg').PoolClient) => Promise<T>) {
  const client = await pool.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

export async function withReplayPaused<T>(nodes: readonly SandboxNode[], work: () => Promise<T>) {
  await Promise.all(nodes.map((node) => node.pauseReplay()));
  try {
    return await work();
  } finally {
    await Promise.all(nodes.map((node) => node.resumeReplay()));
  }
}

/** Cancels the commit of `write` while it waits for a standby that does not exist. Gives its result or its error. */
export async function withCommitUnconfirmed(primary: SandboxNode, write: () => Promise<unknown>) {
  const cancel = `select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'`;
  try {
    await primary.configure({ synchronous_standby_names: 'nobody' });
    let isOver = false;
    const outcome = write()
      .catch((error) => error)
      .finally(() => (isOver = true));
    // The first session to wait may be another.
    await waitFor(() => primary.query(cancel).then(() => isOver), 'the write to end');
    return await outcome;
  } finally {
    await primary.configure({ synchronous_standby_names: null });
  }
}

export function statusOf(pool: Pool, node: SandboxNode) {
  return pool.status().nodes.find(({ address }) => address === `${node.options.host}:${node.options.port}`);
}
