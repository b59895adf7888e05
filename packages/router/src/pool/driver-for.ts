import { direct, YardError } from '@pgyard/errors';
import pg from 'pg';
import { Pool, routingOf } from './pool';
import { RoutedClient } from './routed-client';

type Connected = (error: Error | null, client?: pg.Client) => void;

/** What a library may choose for its own clients. How to connect is the pool's business. */
const CLIENT_OPTIONS = ['types', 'binary', 'query_timeout'];

/**
 * A stand-in for the `pg` module, for libraries that make their own connections. `new Client()` gives a client that
 * routes as the pool's do and shares its connections, scopes and writes. `new Pool()` gives the pool itself.
 */
export function driverFor(pool: Pool): typeof pg {
  if (!(pool instanceof Pool)) {
    throw new YardError('PGYARD_OPTION_INVALID', "driverFor needs pgyard's Pool.", "import { Pool } from 'pgyard'.");
  }
  function SamePool(): Pool {
    return pool;
  }
  SamePool.prototype = Pool.prototype;
  return { ...pg, native: null, Client: clientClassOf(pool), Pool: SamePool as unknown as typeof Pool };
}

function clientClassOf(pool: Pool): typeof pg.Client {
  const host = routingOf(pool)?.host;
  const Base = (host ? RoutedClient.bind(null, host) : (pool.options.Client ?? pg.Client)) as typeof pg.Client;

  function Client(config: pg.ClientConfig = {}): pg.Client {
    const own = Object.entries(config).filter(([name, value]) => CLIENT_OPTIONS.includes(name) && value !== undefined);
    // A pool hides its password from enumeration.
    const client = direct(new Base({ ...pool.options, password: pool.options.password, ...Object.fromEntries(own) }));
    const open = client.connect.bind(client) as () => Promise<unknown>;
    const connect = (callback?: Connected): Promise<pg.Client> | undefined => {
      const connected = join(pool, client, open);
      if (!callback) return connected;
      connected.then(
        () => process.nextTick(callback, null, client),
        (error: Error) => process.nextTick(callback, error),
      );
      return undefined;
    };
    return Object.assign(client, { connect });
  }
  Client.prototype = pg.Client.prototype;
  return Client as unknown as typeof pg.Client;
}

/** Sets the client up as the pool does its own, which may be where the application chooses a role or a schema. */
async function join(pool: Pool, client: pg.Client, open: () => Promise<unknown>): Promise<pg.Client> {
  if (pool.ending) throw new Error('Cannot use a pool after calling end on the pool');
  await open();
  try {
    await Promise.resolve(pool.options.onConnect?.(client));
    pool.emit('connect', client);
  } catch (error) {
    await client.end();
    throw error;
  }
  return client;
}
