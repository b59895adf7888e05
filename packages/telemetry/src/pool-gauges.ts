import type { NodeStatus, Pool } from '@pgyard/router';
import { Gauge, type Registry } from 'prom-client';

type Reading = readonly [labels: Readonly<Record<string, string>>, value: number | null];

/** Gauges that are read from the pools at each scrape, so they hold only the nodes that there are now. */
export function registerGauges(registry: Registry, pools: ReadonlyMap<string, Pool>): void {
  const gauge = (name: string, help: string, labels: string[], read: (pool: Pool) => Reading[]): void => {
    new Gauge({
      name: `pgyard_${name}`,
      help,
      labelNames: ['pool', ...labels],
      registers: [registry],
      collect() {
        this.reset();
        for (const [poolName, pool] of pools) {
          // What is unknown has no sample: a lag that cannot be measured must not read as zero.
          for (const [own, value] of pool.ending ? [] : read(pool)) {
            if (value !== null) this.set({ pool: poolName, ...own }, value);
          }
        }
      },
    });
  };
  const ofNodes = (name: string, help: string, read: (node: NodeStatus) => number | boolean | null): void =>
    gauge(name, help, ['shard', 'node'], (pool) =>
      pool.status().nodes.map((node) => {
        const value = read(node);
        return [{ shard: node.shard, node: node.name }, value === null ? null : Number(value)];
      }),
    );

  gauge('pool_clients', 'Clients of the pool.', ['state'], ({ totalCount, idleCount }) => [
    [{ state: 'busy' }, totalCount - idleCount],
    [{ state: 'idle' }, idleCount],
  ]);
  gauge('pool_max_clients', "The pool's max.", [], (pool) => [[{}, pool.options.max]]);
  gauge('pool_waiting', 'Callers that wait for a client.', [], (pool) => [[{}, pool.waitingCount]]);
  gauge('map_version', 'The version of the map that the pool routes by.', [], (pool) => [
    [{}, pool.status().mapVersion],
  ]);
  ofNodes('node_up', 'Whether the node answers probes.', (node) => node.healthy);
  ofNodes('node_primary', 'Whether it is the primary in use.', (node) => node.role === 'primary' && node.inRotation);
  ofNodes('node_in_rotation', 'Whether it is the primary in use, or takes reads.', (node) => node.inRotation);
  ofNodes('node_draining', 'Whether it has been told to take no reads.', (node) => node.draining);
  ofNodes('node_breaker_open', 'Whether its breaker is open or half open.', (node) => node.breaker !== 'closed');
  ofNodes('node_connections', "Connections for the application's statements.", (node) => node.connections);
  ofNodes('node_in_flight', 'Those that are in use.', (node) => node.inFlight);
  ofNodes('node_waiting', 'Statements that wait for one.', (node) => node.waiting);
  ofNodes('replica_lag_seconds', 'The age of what the replica has replayed.', ({ lagMs }) =>
    lagMs === null ? null : lagMs / 1000,
  );
  ofNodes('replica_lag_bytes', 'The WAL that the replica has yet to replay.', (node) => node.lagBytes);
}
