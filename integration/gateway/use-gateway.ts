import { Gateway, RoleLogins, type Limits } from '@pgyard/gateway';
import type { PoolConfig } from '@pgyard/router';
import type { SandboxNode } from '@pgyard/sandbox';
import type pg from 'pg';
import { useTwins } from '../support/twins';
import { RawConnection } from './raw-connection';

/** As `pgyard serve` makes it. `options` are those of a client that signs in as the node's superuser. */
export async function startGateway(home: SandboxNode, pool: PoolConfig = { sharding: true }, limits?: Partial<Limits>) {
  const { host, port, database } = home.options;
  const servers: [string] = [`postgres://${host}:${port}/${database}`];
  const logins = new RoleLogins({ servers, pool, maxClients: 100, isLocal: true });
  const gateway = await Gateway.listen({ host: '127.0.0.1', port: 0, logins, limits });
  return Object.assign(gateway, { options: { ...home.options, host: '127.0.0.1', port: gateway.port } });
}

/** Three shards behind a gateway, and as the oracle one plain database. */
export function useGateway(...setUp: Parameters<typeof useTwins>) {
  const open: RawConnection[] = [];
  const site = {
    twins: undefined as unknown as ReturnType<typeof useTwins>,
    gateway: undefined as unknown as Awaited<ReturnType<typeof startGateway>>,
    async connect(more: pg.ClientConfig = {}) {
      const connection = await RawConnection.open({ ...site.gateway.options, ...more });
      open.push(connection);
      return connection;
    },
    /** Has the same talk with the plain database and with the gateway, and expects the same. Gives what was heard. */
    async expectSame<T>(talk: (connection: RawConnection) => Promise<T>, more: pg.ClientConfig = {}) {
      const plain = await site.connect({ ...site.twins.cluster.node('a').options, database: 'plain', ...more });
      const expected = await talk(plain);
      await plain.close();
      expect(await talk(await site.connect(more))).toEqual(expected);
      return expected;
    },
  };
  afterEach(() => Promise.all(open.splice(0).map((connection) => connection.close())));
  afterAll(() => site.gateway?.close());
  site.twins = useTwins(...setUp);
  beforeAll(async () => void (site.gateway = await startGateway(site.twins.cluster.node('a'))));
  return site;
}
