import { direct } from '@pgyard/errors';
import pg from 'pg';

/** `shard` is one of a cluster's shards other than the home shard. */
export type DatabaseKind = 'home' | 'shard' | 'unsharded';

const DEFAULT_TIMEOUT_MS = 60_000;
// From the system catalogs, which a role without rights on the schema can read too.
const TABLES_SQL = `select c.relname from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where n.nspname = 'pgyard' and c.relname in ('map', 'identity')`;

/** Signs in as the application's client would, so a wrong address, password or database fails with pg's own error. */
export async function inspectDatabase(connection: pg.ClientConfig): Promise<DatabaseKind> {
  const timeoutMs = connection.connectionTimeoutMillis || DEFAULT_TIMEOUT_MS;
  const client = direct(new pg.Client({ ...connection, connectionTimeoutMillis: timeoutMs, query_timeout: timeoutMs }));
  client.on('error', () => undefined);
  try {
    await client.connect();
    const { rows } = await client.query<[unknown]>({ text: TABLES_SQL, rowMode: 'array' });
    const tables = rows.map(([name]) => String(name));
    if (tables.includes('map')) return 'home';
    return tables.includes('identity') ? 'shard' : 'unsharded';
  } finally {
    // The server may be silent.
    client.end(() => undefined);
    client.connection.stream.destroy();
  }
}
