import { YardError } from '@pgyard/errors';
import type { Pool } from '@pgyard/router';
import { register, type Registry, type RegistryContentType } from 'prom-client';

import { registerEventMetrics } from './event-metrics';
import { registerGauges } from './pool-gauges';
import { subscribe, type Listeners } from './subscribe';

/** The options of `collectMetrics`. */
export interface MetricsOptions {
  /** Where the metrics are registered. Default: prom-client's global `register`. */
  readonly registry?: Registry<RegistryContentType> | undefined;
  /** The value of the label `pool`, which tells the pools of one registry apart. Default `'default'`. */
  readonly name?: string | undefined;
}

interface Registered {
  readonly pools: Map<string, Pool>;
  readonly listenersFor: (name: string) => Listeners;
}

const registered = new WeakMap<Registry, Registered>();

/**
 * Keeps a pool's metrics in a prom-client registry. Returns a function that stops it. Throws `PGYARD_OPTION_INVALID` if
 * the registry has an open pool of that name.
 */
export function collectMetrics(pool: Pool, { registry = register, name = 'default' }: MetricsOptions = {}): () => void {
  const { pools, listenersFor } = metricsIn(registry as Registry);
  if (pools.get(name)?.ending === false) {
    const message = `this registry already has the metrics of a pool named "${name}".`;
    throw new YardError('PGYARD_OPTION_INVALID', message, 'give each pool its own name.');
  }
  pools.set(name, pool);
  const unsubscribe = subscribe(pool, listenersFor(name));
  return () => {
    unsubscribe();
    if (pools.get(name) === pool) pools.delete(name);
  };
}

function metricsIn(registry: Registry): Registered {
  const known = registered.get(registry);
  // The registry may have been cleared since.
  if (known && registry.getSingleMetric('pgyard_node_up')) return known;
  const metrics = { pools: new Map<string, Pool>(), listenersFor: registerEventMetrics(registry) };
  registerGauges(registry, metrics.pools);
  registered.set(registry, metrics);
  return metrics;
}
