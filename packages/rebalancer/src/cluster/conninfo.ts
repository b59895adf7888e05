import { parsePeer, type Environment } from '@pgyard/admin';
import { formatConninfo } from '@pgyard/connection';
import { parse } from 'pg-connection-string';

import type { MoverConnection } from './mover-connection';

/** A libpq connection string for a server, with no password. `url` and `peer` say where it is, if not where we are. */
export function conninfo({ address, facts }: MoverConnection, url = address.url, peer?: string): string {
  // Without its parameters, since the parser would open the certificate files that they name.
  const [base = '', query] = url.split('?');
  const parameters = new URLSearchParams(query);
  const { host, port, database } = parse(base);
  const place = peer === undefined ? undefined : parsePeer(peer);
  const sslmode = parameters.get('sslmode');
  return keywords({
    host: place?.host ?? parameters.get('host') ?? host?.replace(/^\[|\]$/g, ''),
    port: place?.port ?? parameters.get('port') ?? (port || 5432),
    dbname: database,
    user: facts.user,
    sslmode: sslmode === 'no-verify' ? 'require' : sslmode,
    sslrootcert: parameters.get('sslrootcert'),
    connect_timeout: 10,
  });
}

export function passwordOf({ address }: MoverConnection, env: Environment): string | undefined {
  return address.password ?? env.PGPASSWORD;
}

/** Leaves out the keywords that have no value. */
export function keywords(values: Readonly<Record<string, string | number | null | undefined>>): string {
  const given = Object.entries(values).flatMap(([name, value]) => (value ? [[name, String(value)] as const] : []));
  return formatConninfo(given, 'always');
}
