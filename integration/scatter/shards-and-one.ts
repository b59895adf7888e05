import type { Pool, PoolConfig } from '@pgyard/router';
import { startCluster, type Cluster, type ClusterOptions } from '@pgyard/sandbox';
import { canonicalKey, ShardMap, type DistributionDefinition } from '@pgyard/shard-map';
import { createCatalog, keyTypeOf, writeIdentity } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { startDatabases } from '../support/databases';
import { poolOnShards } from '../support/gateway';
import { MULTIPLEX } from '../support/yard';
import type { Features } from './generate-from-item';

export interface Dataset {
  /** Run on every server. */
  sql: string[];
  /** A table that is left out lives on the home shard. */
  tables: Record<string, 'reference' | { key: string; distribution?: string }>;
  /** The columns of sharded tables that are unique in the whole cluster. */
  ids?: Record<string, string[]>;
  /** Each value is the text of a literal. */
  rows: Record<string, Record<string, unknown>[]>;
  distributions?: readonly DistributionDefinition[];
}

export interface Case {
  text: string;
  values?: unknown[];
  /** How much of the order of its rows is fixed. By default all of it if the text has ORDER BY in capitals. */
  order?: 'total' | 'first column' | 'none';
  /** Whether the type modifiers of its fields are fixed. By default they are. */
  modifiers?: boolean;
}

export const SHARDS = ['a', 'b', 'c'];
export const AS_TEXT = { getTypeParser: () => (text) => text };

/** Three shards, and the node `one`, which holds all the same rows and so knows the right answers. */
export class ShardsAndOne {
  map: ShardMap;
  private readonly open: (Pool | pg.Client)[] = [];

  private constructor(readonly cluster: Cluster) {}

  static async start(options: Partial<ClusterOptions> = {}, onOneServer = false): Promise<ShardsAndOne> {
    const shards = { a: {}, b: {}, c: {}, one: {}, ...options.shards };
    const cluster = await (onOneServer ? startDatabases : startCluster)({
      icuLocale: 'en-US',
      settings: { jit: 'off' },
      ...options,
      shards,
    });
    // So that user-defined types get other OIDs on each shard.
    await cluster.node('b').query('CREATE TEMP TABLE spent ()');
    await cluster.node('c').query('CREATE TEMP TABLE spent (a text)');
    return new ShardsAndOne(cluster);
  }

  async features(): Promise<Features> {
    const one = this.cluster.node('one');
    const { rows } = await one.query(`select current_setting('server_version_num')::int / 10000 as version`);
    return { version: rows[0].version, xml: await one.query(`select xml '<a/>'`).then(Boolean, () => false) };
  }

  /** Replaces whatever was loaded before. Rows go straight to their owners, not through a pool. */
  async load({ sql, tables, ids, rows, distributions }: Dataset, { inMidMove = false } = {}): Promise<void> {
    const { cluster } = this;
    const address = ({ options }) => `postgres://${options.user}@${options.host}:${options.port}/${options.database}`;
    const map = (this.map = ShardMap.create({
      shards: SHARDS.map((name) => {
        const { primary, replicas } = cluster.shard(name);
        return { name, primary: address(primary), replicas: replicas.map(address) };
      }),
      distributions,
      tables: Object.entries(tables).map(([qualified, place]) => ({
        ...split(qualified),
        ...(ids?.[qualified] && { assumeUnique: ids[qualified] }),
        placement: place === 'reference' ? { kind: place } : { kind: 'sharded', distribution: 'hash', ...place },
      })),
    }));
    // The two shards of a move may hold any rows besides their own.
    const cargo = { kind: 'virtual-shards', virtualShards: [] } as const;
    const move = inMidMove ? ({ from: 'a', to: 'b', cargo, phase: 'copy', queue: [], done: 0 } as const) : undefined;
    const fill = async (name: string) => {
      const node = cluster.node(name);
      await node.query(['DROP SCHEMA IF EXISTS public, pgyard CASCADE', 'CREATE SCHEMA public', ...sql].join(';\n'));
      if (name !== 'one') await writeIdentity(node, { clusterId: map.clusterId, shard: name });
      if (name === map.home) await createCatalog(node, move ? map.next({ move }) : map);
      for (const [table, all] of Object.entries(rows)) {
        const placement = map.placementOf(split(table).schema, split(table).name);
        let own = name === 'one' || name === map.home || placement.kind === 'reference' ? all : [];
        if (name !== 'one' && placement.kind === 'sharded') {
          const type = keyTypeOf((await node.query(`SELECT "${placement.key}" FROM ${table}`)).fields[0].dataTypeID);
          const owns = (row) => map.ownerOf(placement, type, canonicalKey(type, row[placement.key])) === name;
          own = name === move?.from || name === move?.to ? all : all.filter(owns);
        }
        if (own.length === 0) continue;
        const literal = (value) => (value === null ? 'NULL' : pg.escapeLiteral(String(value)));
        const tuples = own.map((row) => `(${Object.values(row).map(literal)})`);
        await node.query(`INSERT INTO ${table} (${Object.keys(own[0]).map(pg.escapeIdentifier)}) VALUES ${tuples}`);
      }
    };
    await Promise.all([...SHARDS, 'one'].map(fill));
    await cluster.caughtUp();
  }

  /** The caller ends it. */
  newPool(config: PoolConfig = {}): Pool {
    const pool = poolOnShards({ ...this.cluster.node('a').options, sharding: true, multiplex: MULTIPLEX, ...config });
    return pool.on('error', () => undefined);
  }

  /** A pool on the shards and a client of `one`, with the same options. */
  async connect(config: PoolConfig = {}): Promise<{ pool: Pool; one: pg.Client }> {
    const pool = this.newPool(config);
    const { options, user, password, types } = { ...this.cluster.node('one').options, ...config };
    const one = new pg.Client({ ...this.cluster.node('one').options, options, user, password, types });
    this.open.push(pool, one);
    await one.connect();
    return { pool, one };
  }

  async disconnect(): Promise<void> {
    await Promise.all(this.open.splice(0).map((client) => client.end()));
  }

  async stop(): Promise<void> {
    await this.disconnect();
    await this.cluster.stop();
  }

  /** Runs a statement on every server. */
  async everywhere(sql: string): Promise<void> {
    await Promise.all([...SHARDS, 'one'].map((name) => this.cluster.node(name).query(sql)));
  }
}

/** What a caller sees of a statement, in a form that is equal exactly when two answers are both right. */
export async function outcomeOf(
  client,
  { text, values, order = text.includes('ORDER BY') ? 'total' : 'none', modifiers = true }: Case,
) {
  try {
    const { rows, fields, rowCount, command } = await client.query({ text, values, rowMode: 'array', types: AS_TEXT });
    const lines = rows.map((row) => JSON.stringify(row));
    return {
      command,
      rowCount,
      fields: fields.map(
        (field) => `${field.name} ${Math.min(field.dataTypeID, 16384)} ${modifiers && field.dataTypeModifier}`,
      ),
      rows: order === 'total' ? lines : lines.sort(),
      firstColumn: order === 'first column' ? rows.map(([first]) => first) : [],
    };
  } catch (error) {
    return { error: `${error.code}: ${error.message}` };
  }
}

function split(qualified: string): { schema: string; name: string } {
  const [name, schema = 'public'] = qualified.replaceAll('"', '').split('.').reverse();
  return { schema, name };
}
