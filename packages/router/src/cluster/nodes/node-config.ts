import type { ShardDefinition } from '@pgyard/shard-map';
import { splitNodeUrl } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { parse } from 'pg-connection-string';
import { amount, invalidOption, type Options, type ReplicaConfig } from '../../config/options';
import { openSocket } from '../../driver/socket';

/** How to reach one node. */
export interface NodeConfig {
  readonly name: string;
  /** `host:port`. */
  readonly address: string;
  readonly connection: pg.ClientConfig;
  readonly weight: number;
  readonly zone: string | undefined;
  readonly max: number;
}

/** The node that the pool's own options name. */
export function primaryConfig(options: Options): NodeConfig {
  return nodeConfig(options, ownConnection(options));
}

export function replicaConfig(
  options: Options,
  replica: string | ReplicaConfig,
  field: string,
  primary = ownConnection(options),
): NodeConfig {
  const isGiven = (typeof replica === 'string' && replica !== '') || (typeof replica === 'object' && replica !== null);
  if (!isGiven) throw invalidOption(field, 'a URL or connection options');
  const { name, weight, zone, max, ...connection } = typeof replica === 'string' ? {} : replica;
  const own = flatten(typeof replica === 'string' ? { connectionString: replica } : replica, field, connection);
  const config = nodeConfig(options, { ...primary, ...own });
  return {
    ...config,
    name: name ?? config.name,
    weight: amount(`${field}.weight`, weight, 0) ?? 1,
    max: amount(`${field}.max`, max, 1) ?? config.max,
    zone,
  };
}

/** The nodes that the catalog lists for a shard, primary first, with the pool's login and TLS options. */
export function catalogConfigs(options: Options, shard: ShardDefinition): NodeConfig[] {
  const own = ownConnection(options);
  const override = Object.hasOwn(options.shards, shard.name) ? options.shards[shard.name] : undefined;
  const { host, port, ...shared } = flatten(override ?? {}, `shards.${shard.name}`);
  return [shard.primary, ...shard.replicas].map((url, index) => {
    const listed = flatten({ connectionString: splitNodeUrl(url).server }, `the address of shard "${shard.name}"`);
    const address = index === 0 ? { host: host ?? listed.host, port: port ?? listed.port } : listed;
    return nodeConfig(options, {
      ...listed,
      ...own,
      host: address.host,
      port: address.port ?? 5432,
      database: listed.database ?? own.database,
      ...shared,
    });
  });
}

function nodeConfig(options: Options, connection: pg.ClientConfig): NodeConfig {
  const host = connection.host ?? process.env.PGHOST ?? pg.defaults.host;
  const address = `${host}:${connection.port ?? process.env.PGPORT ?? pg.defaults.port}`;
  return { name: address, address, connection, weight: 1, zone: undefined, max: Number(options.pg.max ?? 10) };
}

function ownConnection(options: Options): pg.ClientConfig {
  const connection = flatten(options.pg, 'connectionString');
  // The router orders a client's statements and times them itself.
  return {
    stream: openSocket,
    keepAlive: true,
    keepAliveInitialDelayMillis: 30_000,
    ...connection,
    ...{ pipeline: false, query_timeout: 0 },
  };
}

/** The options with their URL taken apart, and without empty values, so that spreading them overrides only what was said. */
function flatten(config: pg.ClientConfig, field: string, rest: pg.ClientConfig = config): pg.ClientConfig {
  let inUrl = {};
  try {
    if (config.connectionString) inUrl = parse(config.connectionString);
  } catch {
    // The parser's error holds the URL, password and all.
    throw invalidOption(
      field,
      'a URL such as postgres://user@host:5432/database, with any files that it names in place',
    );
  }
  // A pool hides its password from enumeration.
  const entries = [...Object.entries({ ...rest, password: config.password }), ...Object.entries(inUrl)];
  return Object.fromEntries(
    entries.filter(
      ([name, value]) => name !== 'connectionString' && value !== undefined && value !== null && value !== '',
    ),
  );
}
