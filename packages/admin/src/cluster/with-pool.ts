import { Pool, type PoolConfig } from '@pgyard/router';

import { findHome, type ClusterSource, type Home } from './find-home';
import { connectionString } from '../nodes/node-address';
import { CONNECT_TIMEOUT_MS } from '../nodes/connect-to-node';

interface ClusterPoolOptions {
  /** With `optional`, a URL may name a database that is no part of a sharded cluster. */
  readonly catalog?: 'optional';
  readonly pool?: PoolConfig;
}

/** Routes as an application's pool would, for the length of `work`. */
export async function withClusterPool<T>(
  source: ClusterSource,
  work: (pool: Pool) => T | Promise<T>,
  { catalog, pool }: ClusterPoolOptions = {},
): Promise<T> {
  return withPool({ ...pool, ...clusterPoolConfig(source, await findHome(source, catalog)) }, work);
}

/** The addresses and logins with which a pool reaches the whole cluster. */
export function clusterPoolConfig(source: ClusterSource, { address, map }: Home): PoolConfig {
  const listed = source.kind === 'config' ? source.config.shards : [];
  const home = { connectionString: connectionString(address) };
  if (map) {
    const credentials = listed.map(({ name, primary: { user, password } }) => [name, { user, password }] as const);
    return { ...home, sharding: true, shards: Object.fromEntries(credentials) };
  }
  const others = listed.flatMap(({ primary, replicas }) => [primary, ...replicas]).filter((node) => node !== address);
  return { ...home, routing: true, replicas: others.map(connectionString) };
}

export async function withPool<T>(options: PoolConfig, work: (pool: Pool) => T | Promise<T>): Promise<T> {
  const pool = new Pool({
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    fallback_application_name: 'pgyard',
    ...options,
  });
  // An idle connection's failure shows in its node's status.
  pool.on('error', () => undefined);
  try {
    await pool.ready();
    return await work(pool);
  } finally {
    await pool.end();
  }
}
