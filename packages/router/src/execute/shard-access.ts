import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';

/** The connections of one statement. The caller takes them back when the statement has ended. */
export interface ShardAccess {
  readonly home: ShardName;
  /**
   * A connection that is fresh enough, has the client's settings and is inside its transaction, if there is one.
   * Asking again for a shard gives the same connection, so it carries one statement or portal at a time.
   */
  connection(shard: ShardName): ShardConnection | Promise<ShardConnection>;
  /** Inside a transaction block a cancelled or failed statement aborts that shard's part of it. */
  readonly inTransaction: boolean;
  /** What `now()` is throughout the transaction, if there is one. Ask only while the connections are idle. */
  transactionTime(): Promise<string | undefined>;
}

export interface ShardConnection {
  /** For submittables. Leave it idle, or call `destroy`. */
  readonly client: pg.Client;
  /** Why it ended. pg would refuse a submittable without saying. */
  readonly failure: Error | undefined;
  /** Like `client.query`, but settles only once the connection is ready for the next statement. */
  run(config: pg.QueryConfig | pg.QueryArrayConfig): Promise<pg.QueryResult>;
  /** Asks the server to cancel what is running. Never rejects; the connection is not reused afterwards. */
  cancel(): Promise<void>;
  destroy(reason: Error): void;
}
