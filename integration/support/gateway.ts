import { Gateway, RoleLogins, type Limits } from '@pgyard/gateway';
import { Pool, type PoolConfig } from '@pgyard/router';
import type { SandboxNode } from '@pgyard/sandbox';
import pg from 'pg';

/** As `pgyard serve` makes it. `options` are those of a client that signs in as the node's superuser. */
export async function startGateway(
  home: Pick<SandboxNode, 'options'>,
  pool: PoolConfig = { sharding: true },
  limits?: Partial<Limits>,
) {
  const { host, port, database } = home.options;
  const servers: [string] = [`postgres://${host}:${port}/${database}`];
  const logins = new RoleLogins({ servers, pool, maxClients: 100, isLocal: true });
  const gateway = await Gateway.listen({ host: '127.0.0.1', port: 0, logins, limits });
  return Object.assign(gateway, { options: { ...home.options, host: '127.0.0.1', port: gateway.port } });
}

/** PGYARD_TEST_GATEWAY=1 makes it a plain pg.Pool behind a gateway. */
export function poolOnShards(config: PoolConfig): Pool {
  return process.env.PGYARD_TEST_GATEWAY === '1' ? (new ThroughGateway(config) as Pool) : new Pool(config);
}

/** Gives pgyard's own errors the code and message that they have in a Pool. */
class Client extends pg.Client {
  constructor(config) {
    super(config);
    this.connection.prependListener('errorMessage', (error) => {
      if (!error.routine?.startsWith('PGYARD_')) return;
      Object.assign(error, { code: error.routine, message: error.message.slice(error.routine.length + 2) });
    });
  }
}

class ThroughGateway extends pg.Pool {
  private readonly starting: ReturnType<typeof startGateway>;
  private explaining: Pool | undefined;

  constructor(private readonly config: PoolConfig) {
    const { options, types, ...routing } = config;
    const { user, password, database, max } = config;
    super({ host: '127.0.0.1', user, password, database, options, types, max, Client });
    this.starting = startGateway({ options: config } as never, routing);
  }

  connect(callback?) {
    return this.starting.then(({ port }) => {
      this.options.port = port;
      return super.connect(callback) as never;
    });
  }

  explain(text, values) {
    return (this.explaining ??= new Pool(this.config)).explain(text, values);
  }

  async end() {
    // It resolves before its sockets have closed, so they may yet hear that the gateway stops.
    this.on('error', () => undefined);
    await super.end();
    await Promise.all([(await this.starting).close(), this.explaining?.end()]);
  }
}
