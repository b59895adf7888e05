import type { Statement } from '@pgyard/planner';
import type pg from 'pg';
import type { Lease } from '../cluster/nodes/lease';
import type { Connection } from '../driver/connection';
import { Wire } from '../driver/wire';
import { OidTranslation } from '../executors/single/oid-translation';
import type { Session } from '../session/session';

/** What a server says of a statement that it has not run, with the home shard's OIDs. */
export interface Description {
  readonly parameterTypes: readonly number[];
  readonly fields: readonly pg.FieldDef[];
}

/** Asks the home shard as this client, whose settings, temporary tables and uncommitted DDL so count. */
export function describe(session: Session, statement: Statement, types: readonly number[]): Promise<Description> {
  const { action, text } = statement;
  const shard = action.kind === 'fetch' ? session.cursors.get(action.name ?? '') : undefined;
  const cursors = session.leases.all.find((lease) => lease.shard.name === shard && !lease.shard.isHome);
  if (cursors) return describeCursor(session, cursors, text);
  return session.schema.onHome((connection) => describeOn(connection, session.home.name, text, types));
}

async function describeCursor(session: Session, lease: Lease, text: string): Promise<Description> {
  const { shard, node, connection } = lease;
  const oids = await session.running.wait('a look-up of types', session.schema.shared.oids.load(shard, node));
  const description = await describeOn(connection, shard.name, text, []);
  new OidTranslation(oids, true).apply([...description.fields]);
  return description;
}

async function describeOn(
  connection: Connection,
  shard: string,
  sql: string,
  types: readonly number[],
): Promise<Description> {
  const wire = new Wire(shard, connection, () => undefined);
  try {
    return await wire.describe({ sql, types });
  } finally {
    await wire.close();
  }
}
