import { YardError } from '@pgyard/errors';
import { InvalidMapError, ShardMap, type ShardName } from '@pgyard/shard-map';

import { inheritCredentials, parseAddress, parsePeer, type Environment, type NodeAddress } from '../nodes/node-address';
import { ConfigProblem, fieldName, type FieldPath } from './config-problem';
import { checkFields, type ConfigFields, type NodeFields } from './config-schema';
import { decodeText } from './decode-text';
import { expandVariables } from './expand-variables';
import { JsonSource } from './json-source';
import { toDistribution, toTables } from './placements';

export interface ConfiguredNode extends NodeAddress {
  /** The `host:port` at which other servers reach it, if that is not the URL's own. */
  readonly peer?: string;
  /** In a failover the highest wins a tie. 0 is never promoted. */
  readonly priority?: number;
}

export interface ShardAddresses {
  readonly name: ShardName;
  readonly primary: ConfiguredNode;
  readonly replicas: readonly ConfiguredNode[];
}

export interface Config {
  readonly file: string;
  /** The map of a new, empty cluster with this config. */
  readonly map: ShardMap;
  /** With their passwords. The first is the home shard. */
  readonly shards: readonly [ShardAddresses, ...ShardAddresses[]];
}

/** Reads the contents of a pgyard.json. `file` names it in errors. `login` supplies a default user and password. */
export function parseConfig(
  contents: string | Uint8Array,
  file: string,
  env: Environment,
  login?: NodeAddress,
): Config {
  let source: JsonSource | undefined;
  try {
    source = new JsonSource(decodeText(typeof contents === 'string' ? Buffer.from(contents) : contents));
    return { file, ...toCluster(checkFields(source.value), source.namesAt(['shards']), env, login) };
  } catch (error) {
    const problem = error instanceof InvalidMapError ? new ConfigProblem(error.path, error.problem, error.hint) : error;
    if (!(problem instanceof ConfigProblem)) throw error;
    const { where, message, hint } = problem;
    const line = typeof where === 'number' ? where : (source?.lineOf(where) ?? 1);
    const field = typeof where === 'number' || where.length === 0 ? '' : `${fieldName(where)}: `;
    throw new YardError('PGYARD_CONFIG_INVALID', `${file}:${line}: ${field}${message}`, hint);
  }
}

function toCluster(
  fields: ConfigFields,
  shardOrder: readonly ShardName[],
  env: Environment,
  login: NodeAddress | undefined,
): Omit<Config, 'file'> {
  const { home } = fields;
  if (home !== undefined && !Object.hasOwn(fields.shards, home))
    throw new ConfigProblem(['home'], `there is no shard "${home}".`, `use one of: ${shardOrder.join(', ')}.`);
  const placeOf = (name: ShardName): number => (name === home ? -1 : shardOrder.indexOf(name));
  const listed = Object.entries(fields.shards).sort(([a], [b]) => placeOf(a) - placeOf(b));
  const seen = new Map<string, FieldPath>();
  const address = ({ url, peer, priority }: NodeFields, path: FieldPath, inheritFrom?: NodeAddress): ConfiguredNode => {
    const parsed = readAddress(expandVariables(url, env, path), env, path);
    const earlier = seen.get(parsed.location);
    if (earlier) {
      const hint = 'give each shard a database of its own, and list each node once.';
      throw new ConfigProblem(path, `this is the same database as ${fieldName(earlier)}.`, hint);
    }
    seen.set(parsed.location, path);
    const own = login ? inheritCredentials(parsed, login, {}) : parsed;
    return {
      ...(inheritFrom ? inheritCredentials(own, inheritFrom, env) : own),
      ...(peer !== undefined && { peer: readPeer(peer, env, [...path, 'peer']) }),
      ...(priority !== undefined && { priority }),
    };
  };

  const shards: ShardAddresses[] = [];
  for (const [name, shard] of listed) {
    const primary = address(shard.primary, ['shards', name, 'primary'], shards[0]?.primary);
    const replicas = (shard.replicas ?? []).map((node, at) => address(node, ['shards', name, 'replicas', at], primary));
    shards.push({ name, primary, replicas });
  }
  const map = ShardMap.create({
    virtualShards: fields.virtualShards,
    shards: shards.map(({ name, primary, replicas }) => ({
      name,
      primary: primary.url,
      replicas: replicas.map((replica) => replica.url),
      weight: fields.shards[name]?.weight,
      peers: peersOf([primary, ...replicas]),
    })),
    distributions: Object.entries(fields.distributions ?? {}).map(([name, value]) => toDistribution(name, value)),
    tables: toTables(fields.tables ?? {}),
    routersOnly: fields.routersOnly,
  });
  // The map has refused an empty list.
  return { map, shards: shards as [ShardAddresses, ...ShardAddresses[]] };
}

function readAddress(url: string, env: Environment, path: FieldPath): NodeAddress {
  try {
    return parseAddress(url, env);
  } catch (error) {
    throw error instanceof YardError ? new ConfigProblem(path, error.message, error.hint) : error;
  }
}

function readPeer(text: string, env: Environment, path: FieldPath): string {
  const peer = parsePeer(expandVariables(text, env, path));
  if (peer) return `${peer.host.includes(':') ? `[${peer.host}]` : peer.host}:${peer.port}`;
  throw new ConfigProblem(path, 'this is not a host and port.', 'write it as "10.0.0.2:5432".');
}

function peersOf(nodes: readonly ConfiguredNode[]): Record<string, string> | undefined {
  const entries = nodes.flatMap(({ url, peer }) => (peer === undefined ? [] : [[url, peer] as const]));
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
