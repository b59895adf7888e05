import { direct, YardError } from '@pgyard/errors';
import pg from 'pg';
import type { Topology } from '../cluster/map/topology';

export interface ReadinessOptions {
  /** With `reads`, a shard that has lost its primary is ready while one of its replicas is in use. Default `writes`. */
  readonly need?: 'writes' | 'reads' | undefined;
}

export interface Readiness {
  readonly ready: boolean;
  /** They name shards, but no address or server message, so a public endpoint can show them. */
  readonly problems: readonly string[];
}

export function checkNeed({ need = 'writes' }: ReadinessOptions): 'writes' | 'reads' {
  if (need === 'writes' || need === 'reads') return need;
  throw new YardError('PGYARD_OPTION_INVALID', 'the option need is not valid.', "give 'writes' or 'reads'.");
}

/** From the latest probes, so that a busy pool is not taken for a broken one. */
export function problemsOf({ map, shards, home }: Topology, need: 'writes' | 'reads'): string[] {
  if (home.options.sharding && !map) return ['the map has not been read'];
  return [...shards.values()].flatMap((shard) => {
    if (need === 'writes') return shard.primary ? [] : [`shard "${shard.name}" has no primary`];
    return shard.anyNode() ? [] : [`shard "${shard.name}" has no node that takes reads`];
  });
}

/** A pool that does not route has no probes, so this opens a connection of its own. */
export async function answers(options: pg.PoolOptions, timeoutMs: number): Promise<boolean> {
  const Client = (options.Client ?? pg.Client) as typeof pg.Client;
  // A pool hides its password from enumeration.
  const client = direct(new Client({ ...options, password: options.password, connectionTimeoutMillis: timeoutMs }));
  client.on('error', () => undefined);
  try {
    await client.connect();
    return true;
  } catch {
    return false;
  } finally {
    client.end().catch(() => undefined);
  }
}
