import { initCluster, parseAddress, parseConfig } from '@pgyard/admin';
import { addShard, type MoveOptions, type Step } from '@pgyard/rebalancer';
import { Pool, type PoolConfig } from '@pgyard/router';
import type { Cluster, SandboxNode } from '@pgyard/sandbox';
import { readMap } from '@pgyard/shard-map';
import { virtualShardOf } from '@pgyard/shard-map/internal';
import pg from 'pg';

import { run } from '../../packages/cli/src/run';
import { MULTIPLEX } from '../support/yard';

/** A loaded machine must not look like a long transaction. */
export const MAX_PAUSE_MS = 3000;
const VIRTUAL_SHARDS = 16;

export interface Layout {
  schema: string;
  tables: object;
  /** Run on the home shard before `init`. */
  rows?: string;
  distributions?: object;
  /** Those in the config. The cluster's others get the schema too. */
  shards?: string[];
  routersOnly?: string[];
}

let databases = 0;

/** A cluster in databases of its own, on servers that tests share. */
export class Site {
  readonly database = `site_${++databases}`;
  private readonly pools: { end(): Promise<void>; ending?: boolean }[] = [];
  private readonly direct = new Map<string, pg.Pool>();

  private constructor(readonly cluster: Cluster) {}

  static async create(cluster: Cluster, { schema, tables, rows, distributions, shards = ['a'], routersOnly }: Layout) {
    const site = new Site(cluster);
    await Promise.all(
      cluster.shards.map(async ({ name, primary }) => {
        await primary.query(`CREATE DATABASE ${site.database}`);
        await site.on(name, schema);
      }),
    );
    if (rows) await site.on('a', rows);
    await cluster.caughtUp();
    const listed = shards.map((name) => {
      const { primary, replicas } = cluster.shard(name);
      return [
        name,
        {
          primary: { url: site.url(name), peer: peerOf(primary) },
          replicas: replicas.map((node) => site.url(node.name)),
        },
      ];
    });
    const config = {
      virtualShards: VIRTUAL_SHARDS,
      shards: Object.fromEntries(listed),
      tables,
      distributions,
      routersOnly,
    };
    await initCluster(parseConfig(JSON.stringify(config), 'the test', {}));
    return site;
  }

  url(node: string) {
    const { user, password, host, port } = this.cluster.node(node).options;
    return `postgres://${user}:${password}@${host}:${port}/${this.database}`;
  }

  /** Asks a server itself. */
  async on(node: string, text: string, values?: unknown[]) {
    return (await this.plain(node).query(text, values)).rows;
  }

  plain(node: string) {
    if (!this.direct.has(node)) {
      const pool = new pg.Pool({ connectionString: this.url(node) }).on('error', () => undefined);
      this.direct.set(node, pool);
      this.pools.push(pool);
    }
    return this.direct.get(node);
  }

  map() {
    return readMap(this.plain('a'));
  }

  poolConfig(more: PoolConfig = {}): PoolConfig {
    return {
      ...this.cluster.node('a').options,
      database: this.database,
      sharding: true,
      catchUpMs: 1000,
      multiplex: MULTIPLEX,
      ...more,
    };
  }

  pool(more: PoolConfig = {}) {
    const pool = new Pool(this.poolConfig(more));
    pool.on('error', () => undefined);
    this.pools.push(pool);
    return pool;
  }

  /** For the rebalancer's functions. Each hook runs once, when its step begins. */
  options(hooks: Partial<Record<Step | 'waiting', (waitingFor?: string) => unknown>> = {}, limits = {}): MoveOptions {
    const left = { ...hooks };
    return {
      source: { kind: 'url', address: parseAddress(this.url('a'), {}) },
      env: process.env,
      limits: { maxPauseMs: MAX_PAUSE_MS, ...limits },
      async onProgress({ step, waitingFor }) {
        const name = waitingFor === undefined ? step : 'waiting';
        const hook = left[name];
        delete left[name];
        await hook?.(waitingFor);
      },
    };
  }

  add(name: string, more = {}, options = this.options()) {
    const { primary, replicas } = this.cluster.shard(name);
    const address = (node: SandboxNode) => parseAddress(this.url(node.name), {});
    return addShard(
      { name, primary: address(primary), replicas: replicas.map(address), peer: peerOf(primary), ...more },
      options,
    );
  }

  /** The arguments of `shard add` for a shard of the cluster. */
  addArguments(name: string) {
    const { primary, replicas } = this.cluster.shard(name);
    const more = replicas.flatMap((node) => ['--replica', this.url(node.name)]);
    return ['shard', 'add', name, this.url(name), '--peer', peerOf(primary), ...more];
  }

  async cli(args: string[], interrupted = () => new Promise<void>(() => undefined)) {
    const [out, err] = [[], []];
    const env = { DATABASE_URL: this.url('a'), PATH: process.env.PATH };
    const status = await run(args, {
      env,
      ask: undefined,
      interrupted,
      out: (text) => out.push(text),
      err: (text) => err.push(text),
    });
    const [stdout, stderr] = [out.join(''), err.join('')];
    expect(stdout + stderr).not.toContain(this.cluster.node('a').options.password);
    return { status, out: stdout, err: stderr, json: stdout.startsWith('{') ? JSON.parse(stdout) : undefined };
  }

  /** What a move makes for its own use, on any primary. */
  async leftovers() {
    const sql = `SELECT slot_name::text AS name FROM pg_replication_slots WHERE database = current_database()
      UNION ALL SELECT pubname FROM pg_publication
      UNION ALL SELECT subname FROM pg_subscription s JOIN pg_database d ON d.oid = subdbid WHERE datname = current_database()
      UNION ALL SELECT tgname FROM pg_trigger WHERE tgname LIKE '_PGYARD%'
      UNION ALL SELECT relname FROM pg_class WHERE relname LIKE 'pgyard\\_move\\_%' OR relreplident IN ('f', 'i')
      UNION ALL SELECT proname FROM pg_proc WHERE proname LIKE 'pgyard\\_move\\_%'`;
    return (await Promise.all(this.cluster.shards.map(({ name }) => this.on(name, sql)))).flat();
  }

  async close() {
    await Promise.all(this.pools.splice(0).map((pool) => (pool.ending ? undefined : pool.end())));
    this.direct.clear();
  }
}

export function peerOf({ peerAddress: { host, port } }: SandboxNode) {
  return `${host}:${port}`;
}

/** The selection that moves a tenant's virtual shard. */
export function around(tenant: number) {
  return { kind: 'virtual-shards', virtualShards: [virtualShardOf('integer', tenant, VIRTUAL_SHARDS)] } as const;
}
