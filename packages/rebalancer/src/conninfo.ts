import { parsePeer, type Environment } from '@pgyard/admin';
import { parse } from 'pg-connection-string';

import type { Server } from './server';

/** A libpq connection string for a server, with no password. `url` and `peer` say where it is, if not where we are. */
export function conninfo({ address, facts }: Server, url = address.url, peer?: string): string {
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

export function passwordOf({ address }: Server, env: Environment): string | undefined {
  return address.password ?? env.PGPASSWORD;
}

export function keywords(values: Readonly<Record<string, string | number | null | undefined>>): string {
  return Object.entries(values)
    .flatMap(([name, value]) => (value ? [`${name}='${String(value).replace(/['\\]/g, '\\$&')}'`] : []))
    .join(' ');
}
