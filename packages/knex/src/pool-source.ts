import { YardError } from '@pgyard/errors';
import { driverFor, Pool } from '@pgyard/router';
import type { PoolConfig } from '@pgyard/router';
import type { Knex } from 'knex';
import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import type { Connection } from './internals';

type Settings = PoolConfig & { expirationChecker?: (() => boolean) | undefined };
type Provider = () => Settings | Pool | Promise<Settings | Pool>;

interface Opened {
  readonly pool: Pool;
  readonly isOurs: boolean;
  readonly Client: typeof pg.Client;
}

/** Knex's own default. */
const IDLE_TIMEOUT_MS = 30_000;

/** The Pool behind a Knex instance: the one that it was given, or one made from its `connection`. */
export class PoolSource {
  private opened: Opened | undefined;
  private sizes: Knex.PoolConfig = {};
  /** The provider's last answer, and the call to it that is under way. */
  private provided: Settings | undefined;
  private asking: Promise<void> | undefined;

  constructor(private readonly given: Settings | Pool | Provider) {}

  get pool(): Pool | undefined {
    return this.opened?.pool;
  }

  get hasExpired(): boolean {
    return this.provided?.expirationChecker?.() === true;
  }

  open(sizes: Knex.PoolConfig = {}): void {
    this.sizes = sizes;
    if (typeof this.given !== 'function') this.use(this.given);
  }

  async newConnection(): Promise<Connection> {
    await this.refresh();
    // `refresh` has either opened it or thrown.
    return new (this.opened as Opened).Client();
  }

  async close(): Promise<void> {
    const { opened } = this;
    this.opened = this.provided = undefined;
    if (opened?.isOurs && !opened.pool.ending) await opened.pool.end();
  }

  private use(connection: Settings | Pool): void {
    if (connection instanceof pg.Pool && !(connection instanceof Pool)) {
      throw new YardError(
        'PGYARD_OPTION_INVALID',
        "Knex's connection is pg's own Pool, which cannot route.",
        "import { Pool } from 'pgyard', or give the pool's options instead.",
      );
    }
    const { max, min, idleTimeoutMillis = IDLE_TIMEOUT_MS, maxConnectionLifetimeMillis = 0 } = this.sizes;
    const sizes = { max, min, idleTimeoutMillis, maxLifetimeSeconds: maxConnectionLifetimeMillis / 1000 };
    const pool =
      connection instanceof Pool ? connection : new Pool({ ...sizes, ...connection, password: connection.password });
    this.opened = { pool, isOurs: pool !== connection, Client: driverFor(pool).Client };
  }

  private async refresh(): Promise<void> {
    const { given } = this;
    if (typeof given !== 'function' || (this.opened && !this.hasExpired)) return;
    await (this.asking ??= this.ask(given).finally(() => (this.asking = undefined)));
  }

  private async ask(provider: Provider): Promise<void> {
    const answer = await provider();
    if (answer instanceof pg.Pool) return this.use(answer);
    if (this.provided && !isDeepStrictEqual(lasting(this.provided), lasting(answer))) {
      throw new YardError(
        'PGYARD_OPTION_INVALID',
        "Knex's connection function has changed more than the password.",
        'destroy this Knex instance and make another for the new settings.',
      );
    }
    this.provided = answer;
    if (this.opened) return;
    // Nodes are connected to at other times than Knex's connections are made, so each asks for the password anew.
    const expires = answer.expirationChecker !== undefined && answer.password !== undefined;
    this.use({ ...answer, password: expires ? () => this.currentPassword() : answer.password });
  }

  private async currentPassword(): Promise<string> {
    if (this.opened) await this.refresh();
    const password = this.provided?.password ?? '';
    return typeof password === 'function' ? password() : password;
  }
}

/** The settings that must not change, leaving out functions since each answer may make them anew. */
function lasting(settings: Settings): unknown {
  return JSON.parse(JSON.stringify({ ...settings, password: undefined }));
}
