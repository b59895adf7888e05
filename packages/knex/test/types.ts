// Checked by `npm run typecheck`, and never run.
import { knex } from 'knex';
import { Pool } from 'pgyard';
import { KnexClient, poolOf } from 'pgyard/knex';

const db = knex({ client: KnexClient, connection: { host: 'db', replicas: ['postgres://db2'], maxLagMs: 100 } });
export const shared = knex({ client: KnexClient, connection: new Pool({ sharding: true }) });
export const pool: Pool = poolOf(db);

export async function use(): Promise<unknown[]> {
  const notes = db<{ id: number; body: string }>('note');
  const rows: { id: number }[] = await notes.select('id').onReplica().consistency('eventual', { maxLagMs: 5 });
  // @ts-expect-error -- the row type survives the route methods
  const wrong: { id: string }[] = await notes.select('id').onPrimary().shardKey(1);
  // @ts-expect-error -- not a consistency
  void notes.consistency('weak');
  const count: number = await db.transaction((trx) => trx('note').delete(), { route: { key: 7 } });
  return [rows, wrong, count, await db.raw('select 1').onPrimary(), await db.onPrimary().from('note')];
}
