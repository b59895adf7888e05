import { TIMED_OUT, within, YardError } from '@pgyard/errors';
import type { Queryable } from '@pgyard/shard-map';
import { Settings } from '../session/settings';
import { AS_TEXT } from './connection';
import type { Connection, ConnectionOwner } from './connection';
import type { Node } from './node';

const CONTROL_TIMEOUT_MS = 30_000;
const NOBODY: ConnectionOwner = { lost: () => undefined };

/** Runs work of our own on one of a node's control connections, as the pool's own user and outside any transaction. */
export async function withControl<T>(node: Node, work: (connection: Connection) => Promise<T>): Promise<T> {
  const connection = await node.control.take(Settings.NONE, NOBODY);
  try {
    const result = await within(CONTROL_TIMEOUT_MS, work(connection), true);
    if (result !== TIMED_OUT) return result;
    throw new YardError(
      'PGYARD_CATALOG_TIMEOUT',
      `node "${node.name}" took more than ${CONTROL_TIMEOUT_MS} ms over a look-up of pgyard's own.`,
      'look for a long-held lock in the schema pgyard, or an overloaded server.',
    );
  } finally {
    node.control.give(connection);
  }
}

/** Gives every value as text. */
export function queryable(connection: Connection): Queryable {
  return { query: (text, values) => connection.run({ text, values, types: AS_TEXT }) };
}
