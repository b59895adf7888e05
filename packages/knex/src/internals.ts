// The parts of Knex that a dialect builds on, and that Knex's own types leave out.
import type { Route } from '@pgyard/router';
import type { Knex } from 'knex';
import type { Writable } from 'node:stream';
import type pg from 'pg';

/** A client of the Pool. Without replicas or sharding it is pg's own, and lacks these two methods. */
export interface Connection extends pg.Client {
  /** Gives back the node connections that hold none of its state. */
  rest?(): void;
  cancelRunning?(): Promise<void>;
}

export interface QueryObject {
  sql: string;
  options?: { route?: Route | undefined } | undefined;
}

export interface Runner {
  client: PostgresClient;
  stream(...args: unknown[]): unknown;
}

export interface Transaction {
  query(connection: Connection, sql: string | QueryObject, ...rest: unknown[]): Promise<unknown>;
}

export interface PostgresClient {
  config: Knex.Config;
  connectionSettings: object;
  pool: unknown;
  transacting?: boolean;
  initializePool(config?: Knex.Config): void;
  getPoolSettings(config: Knex.PoolConfig | undefined): { create(): Promise<Connection> };
  _acquireOnlyConnection(): Promise<Connection>;
  validateConnection(): boolean;
  acquireConnection(): Promise<Connection>;
  releaseConnection(connection: Connection): Promise<void>;
  runner(builder: unknown): Runner;
  transaction(container: unknown, config: Knex.TransactionConfig | undefined, outer: unknown): Transaction;
  _query(connection: Connection, query: QueryObject): Promise<unknown>;
  _stream(connection: Pick<Connection, 'query'>, query: QueryObject, to: Writable, options: unknown): Promise<unknown>;
  cancelQuery(connection: Connection): Promise<unknown>;
  destroy(callback?: (error?: unknown) => void): Promise<void>;
}

/* eslint-disable @typescript-eslint/no-require-imports -- these modules have no types to import */
export const PostgresClient = require('knex/lib/dialects/postgres') as new (config: Knex.Config) => PostgresClient;
export const Runner = require('knex/lib/execution/runner') as new (client: PostgresClient, builder: unknown) => Runner;
export const Raw = require('knex/lib/raw') as { prototype: object };
export const { Migrator } = require('knex/lib/migrations/migrate/Migrator') as { Migrator: { prototype: object } };
export const Seeder = require('knex/lib/migrations/seed/Seeder') as { prototype: object };
