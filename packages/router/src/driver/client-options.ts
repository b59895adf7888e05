import { Socket } from 'node:net';
import type pg from 'pg';

interface Members {
  connectionParameters: Record<string, unknown>;
  connection: { stream: object; _keepAlive?: boolean; _keepAliveInitialDelayMillis?: number };
  password: pg.ClientConfig['password'];
  enableChannelBinding?: boolean;
  binary?: boolean;
  _types: pg.CustomTypesConfig;
  _connectionTimeoutMillis?: number;
}

const ADDRESS = ['host', 'port', 'user', 'database', 'ssl'] as const;
const PARAMETERS = [
  'sslnegotiation',
  'options',
  'client_encoding',
  'application_name',
  'fallback_application_name',
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
];

/** What pg's constructor made of a client's options, its URL, the PG variables and `pg.defaults`. */
export interface ClientOptions {
  /** Those that shape a connection. */
  readonly connection: pg.ClientConfig;
  /** Those that only the client applies. */
  readonly own: pg.ClientConfig;
  readonly isReplication: boolean;
  /** It was given a `stream`, of which no second one can be made. */
  readonly hasOwnSocket: boolean;
}

export function hasBegunConnecting(client: object): boolean {
  const { _connecting, _connected } = client as { _connecting?: boolean; _connected?: boolean };
  return Boolean(_connecting || _connected);
}

export function clientOptionsOf(client: pg.Client): ClientOptions {
  const members = client as unknown as Members;
  const { connectionParameters: parameters, connection } = members;
  const { stream } = connection;
  return {
    connection: {
      ...Object.fromEntries(ADDRESS.map((name) => [name, client[name]])),
      ...Object.fromEntries(PARAMETERS.map((name) => [name, parameters[name]])),
      ...(connection._keepAlive && {
        keepAlive: true,
        keepAliveInitialDelayMillis: connection._keepAliveInitialDelayMillis,
      }),
      ...{ enableChannelBinding: members.enableChannelBinding },
      password: members.password,
      connectionTimeoutMillis: members._connectionTimeoutMillis,
    },
    own: {
      types: members._types,
      query_timeout: parameters.query_timeout as number | undefined,
      ...{ binary: members.binary },
    },
    isReplication: Boolean(parameters.replication),
    hasOwnSocket:
      Object.getPrototypeOf(stream) !== Socket.prototype ||
      Object.hasOwn(stream, 'connect') ||
      (stream as Socket).connecting ||
      !(stream as Socket).pending,
  };
}
