import type { AdminConnection } from '@pgyard/connection';
import { Pool } from '@pgyard/router';
import { readMap, type ShardMap } from '@pgyard/shard-map';
import { readMapVersion } from '@pgyard/shard-map/internal';

import type { ShardLayout } from '../cluster/cluster-layout';
import { connectionString } from '../nodes/node-address';
import { CONNECT_TIMEOUT_MS } from '../nodes/connect-to-node';
import { shardBytes } from '../nodes/shard-sizes';
import { NodePoller } from './node-poller';
import type { WatchedNode } from './snapshot';

/** Servers publish their counters about once a second, so a rate over less says nothing. */
const MIN_RATE_MS = 900;
const SIZE_EVERY_MS = 5000;
/** Measuring a table waits behind DDL on it. */
const SIZE_LOCK_TIMEOUT_MS = 200;

interface Counters {
  readonly transactions: number;
  readonly connections: number;
  readonly maxConnections: number;
  readonly isPrimary: boolean;
}

interface NodeStats extends Counters {
  readonly at: number;
  readonly transactionsPerSecond: number | null;
  readonly size: { readonly at: number; readonly bytes: number } | undefined;
  readonly systemId: string | undefined;
  /** From a node of the home shard, when it is newer than the one that is known. */
  readonly map: ShardMap | undefined;
}

const COUNTERS_SQL = `
  SELECT (xact_commit + xact_rollback)::float8 AS transactions, NOT pg_is_in_recovery() AS "isPrimary",
    (SELECT sum(numbackends)::int FROM pg_stat_database) AS connections,
    current_setting('max_connections')::int AS "maxConnections"
  FROM pg_stat_database WHERE datname = current_database()`;

/** Keeps one shard's nodes under a pool's probes, and reads their counters. */
export class ShardWatch {
  /** The last node that was seen in use as the primary. */
  primary: string | undefined;
  private readonly pool: Pool;
  private readonly pollers: readonly NodePoller<NodeStats>[];

  constructor(
    readonly layout: ShardLayout,
    private readonly knownMap: () => ShardMap | undefined,
  ) {
    const [first, ...others] = layout.nodes;
    this.pool = new Pool({
      connectionString: connectionString(first),
      replicas: others.map(connectionString),
      routing: true,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    });
    // An idle connection's failure shows in its node's status.
    this.pool.on('error', () => undefined);
    this.pollers = layout.nodes.map(
      (address) =>
        new NodePoller<NodeStats>(`shard ${layout.name}`, address, (node, previous) => this.read(node, previous)),
    );
  }

  /** The figures of the nodes that answer. */
  get stats(): NodeStats[] {
    return this.pollers.flatMap(({ value }) => value ?? []);
  }

  /** The errors of the nodes that answer probes. A node that is down is reported as down instead. */
  get errors(): string[] {
    const { nodes } = this.pool.status();
    return this.pollers.flatMap(({ error }, index) => (error !== undefined && nodes[index]?.healthy ? [error] : []));
  }

  async measureLag(): Promise<void> {
    await this.pool.ready().catch(() => undefined);
  }

  async refresh(): Promise<void> {
    await Promise.all(this.pollers.map((poller) => poller.refresh()));
  }

  nodes(): WatchedNode[] {
    return this.pool.status().nodes.map(({ address, role, healthy, inRotation, lagMs, lagBytes, error }, index) => {
      const stats = healthy ? this.pollers[index]?.value : undefined;
      const { transactionsPerSecond = null, connections = null, maxConnections = null } = stats ?? {};
      return {
        ...{ shard: this.layout.name, address, role, healthy, inRotation, lagMs, lagBytes },
        error: error ?? (healthy ? undefined : 'no answer'),
        ...{ transactionsPerSecond, connections, maxConnections },
      };
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.pool.end(), ...this.pollers.map((poller) => poller.close())]);
  }

  private async read(node: AdminConnection, previous: NodeStats | undefined): Promise<NodeStats> {
    const counters = await node.row<Counters>(COUNTERS_SQL);
    const at = performance.now();
    const isComparable = previous && counters.transactions >= previous.transactions && at - previous.at > MIN_RATE_MS;
    const since = isComparable ? previous : undefined;
    const rate = since && ((counters.transactions - since.transactions) * 1000) / (at - since.at);
    const map = this.knownMap();
    const hasNews = map?.home === this.layout.name && (await readMapVersion(node)) > map.version;
    const isMeasured = previous?.size && at - previous.size.at < SIZE_EVERY_MS;
    const measure = (): Promise<number> => shardBytes(node, map);
    const bytes = counters.isPrimary && !isMeasured ? await optional(node, measure) : undefined;
    return {
      ...counters,
      at,
      transactionsPerSecond: rate === undefined ? null : Math.round(rate),
      size: bytes === undefined ? previous?.size : { at, bytes },
      systemId: previous ? previous.systemId : await optional(node, () => systemIdOf(node)),
      map: hasNews ? await readMap(node) : undefined,
    };
  }
}

/** Gives undefined if a lock or a lack of rights stops the read, and keeps the transaction usable. */
async function optional<T>(node: AdminConnection, read: () => Promise<T>): Promise<T | undefined> {
  await node.query(`SAVEPOINT optional; SET LOCAL lock_timeout = ${SIZE_LOCK_TIMEOUT_MS}`);
  const value = await read().catch(() => undefined);
  await node.query('ROLLBACK TO optional');
  return value;
}

async function systemIdOf(node: AdminConnection): Promise<string> {
  return (await node.row<{ id: string }>('SELECT system_identifier::text AS id FROM pg_control_system()')).id;
}
