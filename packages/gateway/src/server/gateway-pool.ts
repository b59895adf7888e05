import { Pool, type PoolConfig } from '@pgyard/router';

/** Beside one for each client, whose backend on the home shard it keeps. */
const SPARE_CONNECTIONS = 10;

export function gatewayPool(config: PoolConfig, maxClients: number): Pool {
  const pool = new Pool({
    // A client counts on what any other has written, also through another gateway or none.
    consistency: 'strong',
    ...config,
    routing: true,
    multiplex: false,
    max: maxClients + SPARE_CONNECTIONS,
  });
  // A client hears of the connections that it needed.
  return pool.on('error', () => undefined);
}
