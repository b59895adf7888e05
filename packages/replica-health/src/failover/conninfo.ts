import { formatConninfo } from '@pgyard/connection';

/** Where other servers reach a node. */
export interface PeerAddress {
  /** A host name or an IP address, without brackets. */
  readonly host: string;
  /** The server's port. */
  readonly port: number;
}

/** The keywords of a libpq connection string. It may hold a password, so it is never stored or shown. */
export type Conninfo = ReadonlyMap<string, string>;

const PAIR = /([^\s=]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|((?:\\.|[^\s\\])*))/gs;
const URI = /^postgres(?:ql)?:\/\/(?:([^:@/]*)(?::([^@/]*))?@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;

export function parseConninfo(text: string): Conninfo {
  const uri = URI.exec(text);
  if (!uri) {
    const pairs = [...text.matchAll(PAIR)];
    return new Map(pairs.map(([, key = '', quoted, bare]) => [key, (quoted ?? bare ?? '').replace(/\\(.)/gs, '$1')]));
  }
  const [, user, password, hosts = '', dbname, query = ''] = uri;
  const [, host, port] = /^\[?(.*?)\]?(?::(\d+))?$/s.exec(hosts) ?? [];
  const parameters = query.split('&').map((parameter) => parameter.split('='));
  return new Map(
    [...Object.entries({ user, password, host, port, dbname }), ...parameters]
      .flatMap(([key, value]) => (key && value ? [[key, decode(value)] as const] : []))
      .map(([key, value]) => (key === 'ssl' ? ['sslmode', 'require'] : [key, value])),
  );
}

/** The same credentials and options, for another server. */
export function redirect(conninfo: Conninfo, { host, port }: PeerAddress): string {
  const pairs = new Map(conninfo).set('host', host).set('port', String(port));
  pairs.delete('hostaddr');
  // A standby may have to catch up from another standby.
  pairs.delete('target_session_attrs');
  return formatConninfo(pairs, 'as-needed');
}

export function upstreamOf(conninfo: Conninfo): string {
  return formatPeer({
    host: conninfo.get('hostaddr') || (conninfo.get('host') ?? ''),
    port: Number(conninfo.get('port') || 5432),
  });
}

export function formatPeer({ host, port }: PeerAddress): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function decode(text: string): string {
  return Buffer.from(
    Buffer.from(text)
      .toString('latin1')
      .replace(/%([\da-f]{2})/gi, (_escape, hex: string) => String.fromCharCode(parseInt(hex, 16))),
    'latin1',
  ).toString();
}
