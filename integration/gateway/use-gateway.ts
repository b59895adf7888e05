import type pg from 'pg';
import { startGateway } from '../support/gateway';
import { useTwins } from '../support/twins';
import { RawConnection } from './raw-connection';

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
