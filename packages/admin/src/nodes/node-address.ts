import { YardError } from '@pgyard/errors';

export type Environment = Readonly<Record<string, string | undefined>>;

/** A node's URL, split into what may be shown and stored, and what may not. */
export interface NodeAddress {
  /** With no password. */
  readonly url: string;
  /** Host, port and database: equal for two URLs that spell one database alike. */
  readonly location: string;
  readonly user: string | undefined;
  readonly password: string | undefined;
}

const URL_PARTS = /^(postgres(?:ql)?:\/\/)(?:([^/?#]*)@)?([^/?#@]*)(?:\/([^?#]*))?(?:\?([^#]*))?$/i;
const HOST_AND_PORT = /^(\[[\da-f:.]+\]|[^\s:,[\]]*)(?::(\d{1,5}))?$/i;
const ENCODE_HINT = 'in a password, write "/" as %2F, "?" as %3F, "#" as %23 and "@" as %40, or set PGPASSWORD.';

/** No error repeats any part of `text`: in a URL that does not parse, any part may be the password. */
export function parseAddress(text: string, env: Environment): NodeAddress {
  if (!/^postgres(ql)?:\/\//i.test(text.trim())) {
    throw invalid('this is not a PostgreSQL URL.', 'write it as postgres://user@host:5432/database.');
  }
  const [, scheme, userInfo = '', authority = '', path = '', query = ''] = URL_PARTS.exec(text.trim()) ?? [];
  const parameters = query.split('&').filter((parameter) => parameter !== '');
  const hasMisplacedAt = [path, ...parameters.filter((p) => !/^(user|\w*password)=/i.test(p))].some((p) =>
    p.includes('@'),
  );
  if (scheme === undefined || hasMisplacedAt)
    throw invalid('this URL has a special character out of place.', ENCODE_HINT);
  const [, authorityHost, port] = HOST_AND_PORT.exec(authority) ?? [];
  if (authorityHost === undefined || Number(port) > 65_535) {
    throw invalid('the host or port of this URL is not valid.', 'give one host, and a port from 1 to 65535.');
  }

  const options = new URLSearchParams(query);
  const host = options.get('host') ?? authorityHost;
  if (host === '') throw invalid('this URL names no host.', 'write it as postgres://user@host:5432/database.');
  const [urlUser = '', ...passwordParts] = userInfo.split(':');
  const user = options.get('user') ?? (decode(urlUser) || undefined);
  // pg's default is spelled out, because routers read this URL with another user and environment.
  const database = path || encodeURIComponent(env.PGDATABASE ?? user ?? '');
  if (database === '') throw invalid('this URL names no database.', 'add it, as in postgres://host:5432/database.');

  const kept = parameters.filter((parameter) => !/password$/i.test(decode(parameter.split('=')[0] ?? '')));
  return {
    url: `${scheme.toLowerCase()}${urlUser && `${urlUser}@`}${authority}/${database}${kept.length > 0 ? `?${kept.join('&')}` : ''}`,
    location: `${host.toLowerCase()}:${options.get('port') ?? port ?? 5432}/${decode(database)}`,
    user,
    password: options.get('password') ?? (decode(passwordParts.join(':')) || undefined),
  };
}

/** Reads `host`, `host:port` or `[::1]:port`. Undefined for anything else. */
export function parsePeer(text: string): { host: string; port: number } | undefined {
  const [, host, digits = '5432'] = HOST_AND_PORT.exec(text.trim()) ?? [];
  const port = Number(digits);
  if (!host || /[@/=]/.test(host) || port < 1 || port > 65_535) return undefined;
  return { host: host.replace(/^\[|\]$/g, ''), port };
}

/** The URL for pg, which lets a connection string override a `password` option even when it holds none. */
export function connectionString({ url, user, password }: NodeAddress): string {
  const credentials = Object.entries({ user, password }).flatMap(([name, value]) =>
    value === undefined ? [] : [`${name}=${encodeURIComponent(value)}`],
  );
  return credentials.length === 0 ? url : `${url}${url.includes('?') ? '&' : '?'}${credentials.join('&')}`;
}

/** Fills in the user and password that `address` leaves out, unless it names another user or PGPASSWORD is set. */
export function inheritCredentials(address: NodeAddress, from: NodeAddress, env: Environment): NodeAddress {
  const user = address.user ?? from.user;
  const inherits = user === from.user && !env.PGPASSWORD;
  return { ...address, user, password: address.password ?? (inherits ? from.password : undefined) };
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // A bare "%" stands for itself, as in pg.
  }
}

function invalid(message: string, hint: string): YardError {
  return new YardError('PGYARD_URL_INVALID', message, hint);
}
