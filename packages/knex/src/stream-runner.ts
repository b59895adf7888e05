import { Runner } from './internals';
import type { Connection, PostgresClient } from './internals';

/** Knex releases a stream's connection when the rows end and again when it closes, by when another may have it. */
export class StreamSafeRunner extends Runner {
  override stream(...args: unknown[]): unknown {
    const { client } = this;
    let held: Connection | undefined;
    this.client = Object.assign(Object.create(client) as PostgresClient, {
      acquireConnection: async () => (held = await client.acquireConnection()),
      releaseConnection: async (connection: Connection) => {
        if (connection !== held) return;
        held = undefined;
        await client.releaseConnection(connection);
      },
    });
    return super.stream(...args);
  }
}
