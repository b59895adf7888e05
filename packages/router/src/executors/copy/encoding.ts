import { withControl } from '../../cluster/nodes/control';
import type { Lease } from '../../cluster/nodes/lease';

/** How one server reads and writes the data of a COPY. */
export interface Dialect {
  readonly version: number;
  /** As the server spells it. Empty if it knows no such encoding. */
  readonly encoding: string;
}

const DIALECT_SQL = `select pg_catalog.current_setting('server_version_num'), pg_catalog.pg_encoding_to_char(
  pg_catalog.pg_char_to_encoding(coalesce($1, pg_catalog.current_setting('client_encoding'))::pg_catalog.name))`;
const DECODE_SQL = 'select pg_catalog.convert_from(bytes, $2) from pg_catalog.unnest($1::pg_catalog.bytea[]) bytes';
const ENCODE_SQL = `select pg_catalog.encode(pg_catalog.convert_to($1, $2), 'hex')`;

export async function dialectOf({ connection }: Lease, encoding: string | undefined): Promise<Dialect> {
  const [[version, name] = []] = await connection.rows(DIALECT_SQL, [encoding ?? null]);
  return { version: Number(version), encoding: name ?? '' };
}

// Only a server's conversions are sure to match a server's. The client's own connections are busy with the COPY.

export async function decodeOnServer({ node }: Lease, values: Buffer[], encoding: string): Promise<string[]> {
  const rows = await withControl(node, (connection) => connection.rows(DECODE_SQL, [values, encoding]));
  return rows.map(([text]) => text ?? '');
}

export async function encodeOnServer({ node }: Lease, text: string, encoding: string): Promise<Buffer> {
  const rows = await withControl(node, (connection) => connection.rows(ENCODE_SQL, [text, encoding]));
  return Buffer.from(rows[0]?.[0] ?? '', 'hex');
}
