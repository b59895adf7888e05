import { YardError } from '@pgyard/errors';
import type { Pool } from '@pgyard/router';
import type { Knex } from 'knex';
import { AsyncResource } from 'node:async_hooks';
import type { Readable, Writable } from 'node:stream';
import pg from 'pg';
import { PostgresClient } from './internals';
import type { Connection, QueryObject, Runner, Transaction } from './internals';
import { PoolSource } from './pool-source';
import { applyStandingRoute, withStandingRoute } from './routes';
import { StreamSafeRunner } from './stream-runner';

const SOURCE = Symbol('pgyard pool source');

type Config = Knex.Config & { [SOURCE]?: PoolSource | undefined };

/**
 * Knex goes on pooling its connections, which keeps its pool options working, but each is a client of the Pool that
 * routes statement by statement. Transactions and `withUserParams` copy a client without running its constructor, so
 * all state is kept in `config`.
 */
class RoutingClient extends PostgresClient {
  declare config: Config;

  constructor(config: Knex.Config) {
    const given = (config.connectionPool ?? config.connection) as ConstructorParameters<typeof PoolSource>[0];
    // Knex must see neither a Pool, which it would take apart, nor a function, which `PoolSource` calls itself.
    const isSettings = !(given instanceof pg.Pool) && typeof given !== 'function';
    const own: Config = {
      ...config,
      connection: isSettings ? config.connection : {},
      connectionPool: undefined,
      [SOURCE]: given ? new PoolSource(given) : undefined,
    };
    super(own);
    if (!isSettings) this.config.connection = given as Knex.Config['connection'];
  }

  override initializePool(config: Knex.Config = this.config): void {
    if (this.pool) return super.initializePool(config);
    const source = this.config[SOURCE];
    source?.open(config.pool);
    const max = config.pool?.max ?? source?.pool?.options.max ?? 10;
    super.initializePool({ ...config, pool: { min: Math.min(2, max), ...config.pool, max } });
  }

  override getPoolSettings(config: Knex.PoolConfig | undefined): { create(): Promise<Connection> } {
    const settings = super.getPoolSettings(config);
    const create = async (): Promise<Connection> => {
      const connection = await settings.create();
      connection.rest?.();
      return connection;
    };
    // `afterCreate` is for every later user of the connection, so it must not take the route of the first.
    return { ...settings, create: AsyncResource.bind(create) };
  }

  override async _acquireOnlyConnection(): Promise<Connection> {
    const source = this.config[SOURCE];
    if (!source) throw noPool();
    const connection = await source.newConnection();
    const dispose = (reason?: Error): void =>
      void Object.assign(connection, { __knex__disposed: reason ?? 'Connection ended unexpectedly' });
    await connection.on('error', dispose).on('end', dispose).connect();
    return connection;
  }

  override validateConnection(): boolean {
    return !this.config[SOURCE]?.hasExpired;
  }

  override releaseConnection(connection: Connection): Promise<void> {
    connection.rest?.();
    return super.releaseConnection(connection);
  }

  override runner(builder: unknown): Runner {
    return new StreamSafeRunner(this, builder);
  }

  override transaction(container: unknown, config: Knex.TransactionConfig | undefined, outer: unknown): Transaction {
    const route = config?.route;
    if (!route) return super.transaction(container, config, outer);
    if (outer) {
      // A savepoint has no route of its own, so each statement under it is given one.
      const client = Object.create(this) as this;
      client.config = withStandingRoute(this.config, route);
      return super.transaction.call(client, container, config, outer);
    }
    const transaction = super.transaction(container, config, outer);
    const query = transaction.query.bind(transaction);
    // Its first statement is BEGIN, whose route holds to the end.
    transaction.query = (connection, sql) => {
      transaction.query = query;
      return query(connection, { sql: sql as string, options: { route } });
    };
    return transaction;
  }

  override _query(connection: Connection, query: QueryObject): Promise<unknown> {
    applyStandingRoute(this.config, query);
    return super._query(connection, query);
  }

  override _stream(connection: Connection, query: QueryObject, to: Writable, options: unknown): Promise<unknown> {
    applyStandingRoute(this.config, query);
    return new Promise((resolve, reject) => {
      const submit = (rows: Readable & pg.Submittable): unknown => {
        // Knex waits for an end or an error, and would keep the connection of a stream that is destroyed early.
        rows.once('close', resolve);
        return connection.query(Object.assign(rows, { route: query.options?.route }));
      };
      super._stream({ query: submit as Connection['query'] }, query, to, options).then(resolve, reject);
    });
  }

  /** Knex would send a process id to the primary, where it may be that of someone else's statement. */
  override cancelQuery(connection: Connection): Promise<unknown> {
    return connection.cancelRunning?.() ?? super.cancelQuery(connection);
  }

  override async destroy(callback?: (error?: unknown) => void): Promise<void> {
    const destroyed = super.destroy().finally(() => (this.transacting ? undefined : this.config[SOURCE]?.close()));
    return callback ? destroyed.then(() => callback(), callback) : destroyed;
  }
}

/**
 * The Knex client that routes: `knex({ client: KnexClient, connection })`. `connection` is a pgyard Pool, its options,
 * or a function that gives either.
 */
export const KnexClient = RoutingClient as unknown as typeof Knex.Client;

/**
 * The Pool behind a Knex instance or transaction, for `scope`, `token`, `withRoute` and `status`. Throws
 * `PGYARD_NO_POOL` if it has none, as before a connection function has been called.
 */
export function poolOf(knex: Pick<Knex, 'client'>): Pool {
  const pool = (knex.client as RoutingClient | undefined)?.config[SOURCE]?.pool;
  if (!pool) throw noPool();
  return pool;
}

function noPool(): YardError {
  return new YardError(
    'PGYARD_NO_POOL',
    'this Knex instance has no pgyard Pool: it has another client or no connection, has been destroyed, or has yet to call its connection function.',
    'make it with knex({ client: KnexClient, connection }). If connection is a function, await a query first.',
  );
}
