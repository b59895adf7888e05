import { YardError } from '@pgyard/errors';
import pg from 'pg';

type ClientClass = new (config?: pg.ClientConfig) => Partial<pg.Client> & { unref?: unknown };

/** Routing reads and writes the protocol's messages, which only pg's JavaScript client lets it do. */
export function checkClient(config: pg.PoolConfig): void {
  if (!speaksProtocol(pg.Client)) {
    throw new YardError(
      'PGYARD_OPTION_INVALID',
      "NODE_PG_FORCE_NATIVE makes pg use libpq, and a pool that routes needs pg's JavaScript client.",
      'unset that variable.',
    );
  }
  const Client = (config.Client ?? pg.Client) as ClientClass;
  // A subclass is not tried out, since its constructor may do more than make an object.
  if (Client === pg.Client || Client.prototype instanceof pg.Client || speaksProtocol(Client, config)) return;
  throw new YardError(
    'PGYARD_OPTION_INVALID',
    "the pool option Client is not built on pg's JavaScript client, which a pool that routes needs. pg.native.Client is not.",
    'leave the option out, or give a class that extends pg.Client. libpq tries TLS unasked: with pg.Client, set ssl.',
  );
}

function speaksProtocol(Client: ClientClass, config?: pg.PoolConfig): boolean {
  try {
    // A pool hides its password from enumeration.
    const client = new Client(config && { ...config, password: config.password });
    const hasMethods = typeof client.getTransactionStatus === 'function' && typeof client.unref === 'function';
    return hasMethods && client.connection?.stream !== undefined;
  } catch {
    // With no options of ours, pg.Client fails only over its environment, which connecting reports.
    return config === undefined;
  }
}
