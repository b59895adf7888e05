import { Client, Pool, type PoolClient, type QueryResult, type QueryResultRow } from 'pg';
import type { Address, Credentials } from '../types';

const CONNECT_TIMEOUT_MS = 30_000;
const QUERY_TIMEOUT_MS = 300_000;
const MAX_CONNECTIONS = 10;

const ignore = (): void => undefined;

/** The sandbox's own connections to one node. They outlast restarts and `pg_terminate_backend`. */
export class AdminPool {
  private readonly pool: Pool;
  private readonly clients = new Set<PoolClient>();

  constructor(options: Address & Credentials) {
    this.pool = new Pool({
      ...options,
      // Spelled out, so that PGSSLMODE and PGOPTIONS, meant for some other server, do not apply.
      ssl: false,
      options: '-c application_name=pgyard-sandbox',
      max: MAX_CONNECTIONS,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
      query_timeout: QUERY_TIMEOUT_MS,
      allowExitOnIdle: true,
    });
    this.pool.on('error', ignore);
    this.pool.on('connect', (client) => this.clients.add(client.on('error', ignore)));
    this.pool.on('remove', (client) => this.clients.delete(client));
  }

  async query<Row extends QueryResultRow>(text: string, values?: unknown[]): Promise<QueryResult<Row>> {
    const client = await this.liveClient();
    try {
      const result = await client.query<Row>(text, values);
      client.release();
      return result;
    } catch (error) {
      client.release(true);
      throw error;
    }
  }

  /** Resolves once the postmaster has taken a new connection, and so has finished what it was doing before. */
  async waitForPostmaster(): Promise<void> {
    const client = new Client(this.pool.options).on('error', ignore);
    await client.connect();
    await client.end();
  }

  /** Does not wait for the server, which may be frozen. */
  close(): void {
    this.pool.end().catch(ignore);
    for (const client of this.clients) client.connection.stream.destroy();
  }

  private async liveClient(): Promise<PoolClient> {
    for (let attempt = 0; ; attempt++) {
      const client = await this.pool.connect();
      try {
        await client.query(';');
        return client;
      } catch (error) {
        client.release(true);
        if (attempt === MAX_CONNECTIONS) throw error;
      }
    }
  }
}
