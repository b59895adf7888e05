import { asError, TIMED_OUT, within, YardError } from '@pgyard/errors';
import type { Queryable } from '@pgyard/shard-map';
import { Settings } from '../../config/settings';
import {
  AS_TEXT,
  connectionLost,
  isConnectionFailure,
  type Connection,
  type ConnectionOwner,
  type TextRows,
} from '../../driver/connection';
import type { Node } from './node';
import type { NodeConnection } from './node-connection';
import type { NodePool } from './node-pool';
import type { Shard } from './shard';

export const CONTROL_TIMEOUT_MS = 30_000;
const MAX_ATTEMPTS = 3;
export const NOBODY: ConnectionOwner = { lost: () => undefined };

/** Runs work of our own on one of a node's control connections, as the pool's own user and outside any transaction. */
export async function withControl<T>(
  node: Node,
  work: (connection: NodeConnection) => Promise<T>,
  pool = node.control,
): Promise<T> {
  const connection = await takeControl(node, pool);
  try {
    const result = await within(CONTROL_TIMEOUT_MS, work(connection), true);
    if (result !== TIMED_OUT) return result;
    throw new YardError(
      'PGYARD_CATALOG_TIMEOUT',
      `node "${node.name}" took more than ${CONTROL_TIMEOUT_MS} ms over a look-up of pgyard's own.`,
      'look for a long-held lock in the schema pgyard, or an overloaded server.',
    );
  } finally {
    pool.give(connection);
  }
}

export async function takeControl(node: Node, pool: NodePool): Promise<NodeConnection> {
  const wasFenced = node.monitor.isFenced;
  const connection = await pool.take(Settings.NONE, NOBODY);
  // Opening the connection has shown that the node, which was chosen as the primary, is one no longer.
  if (node.monitor.isFenced && !wasFenced) connection.destroy(new Error('a failover or a switchover has fenced it'));
  return connection;
}

/** For SQL that may safely run twice: if the node fails under it, it goes to whichever `choose` gives next. */
export async function askAgainIfLost(
  shard: Shard,
  choose: () => Promise<Node>,
  text: string,
  values: unknown[],
): Promise<TextRows> {
  for (let attempt = 1; ; attempt++) {
    const node = await choose();
    try {
      return await withControl(node, (connection) => connection.rows(text, values));
    } catch (error) {
      if (!isConnectionFailure(error)) throw error;
      if (attempt === MAX_ATTEMPTS) throw connectionLost(node.name, shard.name, asError(error));
      await node.probe();
    }
  }
}

/** Gives every value as text. */
export function queryable(connection: Connection): Queryable {
  return { query: (text, values) => connection.run({ text, values, types: AS_TEXT }) };
}
