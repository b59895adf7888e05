import type { ShardName } from '@pgyard/shard-map';
import type { Connection } from '../../driver/connection';

/** The connections of one statement. The caller takes them back when the statement has ended. */
export interface ShardAccess {
  readonly home: ShardName;
  /**
   * A connection that is fresh enough, has the client's settings and is inside its transaction, if there is one.
   * Asking again for a shard gives the same connection, so it carries one statement or portal at a time.
   */
  connection(shard: ShardName): Connection | Promise<Connection>;
  /** Inside a transaction block a cancelled or failed statement aborts that shard's part of it. */
  readonly inTransaction: boolean;
  /** What `now()` is throughout the transaction, if there is one. Ask only while the connections are idle. */
  transactionTime(): Promise<string | undefined>;
}
