import type { Lease } from '../../cluster/nodes/lease';
import { serverError } from '../../driver/server-error';
import type { Session } from '../../session/session';

const IS_OPEN_SQL = 'select from pg_catalog.pg_cursors where name = $1';

/** A server knows only its own cursors. The client's list may name one that has ended with its transaction. */
export async function checkCursorName({ cursors, leases }: Session, name: string, lease: Lease): Promise<void> {
  const others = leases.all.filter((other) => other !== lease && other.shard.name === cursors.get(name));
  for (const other of others)
    if (await hasCursor(other, name)) throw serverError('42P03', `cursor "${name}" already exists`);
}

export async function hasCursor({ connection }: Lease, name: string): Promise<boolean> {
  return (await connection.rows(IS_OPEN_SQL, [name])).length > 0;
}
