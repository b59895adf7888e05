import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { Result } from './result-shape';

type ClientClass = new (config?: pg.ClientConfig) => Partial<pg.Client> & { unref?: unknown };

/** The members outside pg's documented surface that this folder uses, by what has them. */
const PRIVATE_MEMBERS = {
  pool: '_clients _idle _pendingQueue _acquireClient _isAboveMin _isFull _pulseQueue _release _remove',
  Client:
    '_connectionTimeoutMillis _ending _Promise _pulseQueryQueue _queryable _types connectionParameters getTransactionStatus pipeline processID secretKey unref',
  Connection: 'bind close describe endCopyFrom execute flush parse parsedStatements query sendCopyFail stream sync',
  Query: '_checkForMultirow _result _results handleCommandComplete handleReadyForQuery',
  Result: '_parsers _prebuiltEmptyResultObject _types addFields parseRow',
  utils: 'prepareValue',
};

/** When a pool that routes is made: refuses a pg, or a class of client, that it could not drive. */
export function checkDriver(pool: pg.Pool): void {
  checkClient(pool.options);
  const { Connection, utils = {} } = pg as unknown as { Connection: new () => object; utils?: object };
  // These options keep a fault in the environment, which connecting reports, out of this check.
  const Client = new pg.Client({ ssl: false, ...{ sslnegotiation: 'postgres' } });
  const found = { pool, Client, Connection: new Connection(), Query: new pg.Query(''), Result: new Result(), utils };
  const missing = Object.entries(found).flatMap(([owner, object]) => {
    const names = PRIVATE_MEMBERS[owner as keyof typeof found].split(' ');
    return names.filter((name) => !(name in object)).map((name) => `${owner}.${name}`);
  });
  if (missing.length === 0) return;
  throw new YardError(
    'PGYARD_DRIVER_UNSUPPORTED',
    `this version of pg lacks what a pool that routes needs: ${missing.join(', ')}.`,
    "install a version of pg that pgyard's package.json lists under peerDependencies, or upgrade pgyard.",
  );
}

/** Routing reads and writes the protocol's messages, which only pg's JavaScript client lets it do. */
function checkClient(config: pg.PoolConfig): void {
  if (process.env.NODE_PG_FORCE_NATIVE && !speaksProtocol(pg.Client)) {
    throw new YardError(
      'PGYARD_OPTION_INVALID',
      "NODE_PG_FORCE_NATIVE makes pg use libpq, and a pool that routes needs pg's JavaScript client.",
      'unset that variable.',
    );
  }
  const Client = (config.Client ?? pg.Client) as ClientClass;
  // A subclass is not tried out, since its constructor may do more than make an object.
  if (Client === pg.Client || Client.prototype instanceof pg.Client || speaksProtocol(Client, config)) return;
  throw new YardError(
    'PGYARD_OPTION_INVALID',
    "the pool option Client is not built on pg's JavaScript client, which a pool that routes needs. pg.native.Client is not.",
    'leave the option out, or give a class that extends pg.Client. libpq tries TLS unasked: with pg.Client, set ssl.',
  );
}

function speaksProtocol(Client: ClientClass, config?: pg.PoolConfig): boolean {
  try {
    // A pool hides its password from enumeration.
    const client = new Client(config && { ...config, password: config.password });
    const hasMethods = typeof client.getTransactionStatus === 'function' && typeof client.unref === 'function';
    return hasMethods && client.connection?.stream !== undefined;
  } catch {
    // With no options of ours, pg.Client fails only over its environment, which connecting reports.
    return config === undefined;
  }
}
