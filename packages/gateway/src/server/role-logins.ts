import type { Pool, PoolConfig } from '@pgyard/router';
import type pg from 'pg';
import { parseIntoClientConfig } from 'pg-connection-string';
import { FatalError } from '../protocol/errors';
import { checkPassword } from './check-password';
import { gatewayPool } from './gateway-pool';
import type { Admission, Logins } from './logins';

export interface RoleLoginOptions {
  /** The URLs of the home shard's servers, with no login in them. */
  readonly servers: readonly [string, ...string[]];
  /** With no login or address in them. */
  readonly pool: PoolConfig;
  readonly maxClients: number;
  /** Only programs on this machine can reach the gateway. */
  readonly isLocal: boolean;
}

interface RolePool {
  readonly pool: Pool;
  /** The latest that a server has accepted. */
  password: string;
  clients: number;
  expiry: NodeJS.Timeout | undefined;
}

/** A pool probes every node, so one that nobody uses is ended. */
const IDLE_MS = 60_000;

/** Lets in whom PostgreSQL does. Each role gets a pool that signs in to every shard with that role's own password. */
export class RoleLogins implements Logins {
  readonly database: string;
  private readonly servers: readonly pg.ClientConfig[];
  private readonly pools = new Map<string, RolePool>();
  private isClosed = false;

  constructor(private readonly options: RoleLoginOptions) {
    this.servers = options.servers.map((url) => parseIntoClientConfig(url));
    this.database = this.servers[0]?.database ?? '';
  }

  async admit(user: string, password: string): Promise<Admission> {
    const { server, wasAsked } = await checkPassword(this.servers, user, password);
    // The server then trusts this machine or this process's user, which must not pass to whoever calls.
    if (!wasAsked && (!this.options.isLocal || server.host?.startsWith('/'))) {
      const message = `the server asks the gateway for no password for user "${user}", so none can be checked`;
      throw new FatalError('28000', message, "In pg_hba.conf, give the gateway's address the method scram-sha-256.");
    }
    if (this.isClosed) throw new FatalError('57P03', 'the gateway is shutting down');
    const entry = this.pools.get(user) ?? this.open(user);
    if (wasAsked) entry.password = password;
    entry.clients++;
    clearTimeout(entry.expiry);
    return { pool: entry.pool, release: () => this.release(user, entry) };
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.pools.keys()].map((user) => this.end(user)));
  }

  private open(user: string): RolePool {
    const { pool: options, maxClients } = this.options;
    const idle = [...this.pools].find(([, { clients }]) => clients === 0);
    if (idle && this.pools.size >= maxClients) void this.end(idle[0]);
    const [home, ...others] = this.servers;
    const config = { ...options, ...home, user, password: () => entry.password, replicas: others };
    const entry: RolePool = { pool: gatewayPool(config, maxClients), password: '', clients: 0, expiry: undefined };
    this.pools.set(user, entry);
    return entry;
  }

  private release(user: string, entry: RolePool): void {
    if (--entry.clients === 0 && !this.isClosed) entry.expiry = setTimeout(() => void this.end(user), IDLE_MS).unref();
  }

  private async end(user: string): Promise<void> {
    const entry = this.pools.get(user);
    this.pools.delete(user);
    clearTimeout(entry?.expiry);
    await entry?.pool.end();
  }
}
