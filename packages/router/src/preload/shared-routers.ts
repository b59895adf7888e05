import { within, YardError } from '@pgyard/errors';
import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { Listeners } from '../cluster/events/listeners';
import { WriteMarks } from '../cluster/freshness/write-marks';
import { optionsOf, type PoolConfig } from '../config/options';
import type { ClientOptions } from '../driver/client-options';
import { Router } from '../pool/router';
import { inspectDatabase } from './inspect-database';
import { nameOf, Warnings } from './warnings';

const MAX_ROUTERS = 100;
/** How long a router outlives its last client. DROP DATABASE waits 5 s for other connections to go. */
const LINGER_MS = 2000;
const DEFAULTS: PoolConfig = {
  // The application knows nothing of replicas: it expects to see what other processes wrote, their migrations above all.
  consistency: 'strong',
  // The application's own pools limit its clients. A lower limit here could leave them waiting for each other.
  max: 100_000,
  idleTimeoutMillis: 10_000,
};

/** One client's use of a router. */
export interface RouterUse {
  readonly router: Router;
  release(): void;
}

interface Entry {
  readonly key: unknown;
  /** Undefined for a database that is not routed. */
  readonly opened: Promise<Router | undefined>;
  users: number;
  linger?: NodeJS.Timeout;
}

/** One router for each set of connection options that the process's clients are using. */
export class SharedRouters {
  private readonly entries = new Set<Entry>();
  /** One for all, so that a client reads the writes of a client with other options, or of a router that has closed. */
  private readonly writes = new WriteMarks();
  private readonly warnings = new Warnings();

  constructor(private readonly options: PoolConfig) {}

  /** Undefined if the client should connect by itself. */
  async use({ connection, isReplication }: ClientOptions): Promise<RouterUse | undefined> {
    if (isReplication) return this.checkReplication(connection);
    // pg hides the key from enumeration.
    const key = [connection, typeof connection.ssl === 'object' && connection.ssl?.key];
    const entry = [...this.entries].find((one) => isDeepStrictEqual(one.key, key)) ?? this.add(key, connection);
    entry.users++;
    clearTimeout(entry.linger);
    let router: Router | undefined;
    try {
      router = await entry.opened;
    } finally {
      // The next client asks again, by when the database may exist or have a catalog.
      if (!router) this.entries.delete(entry);
    }
    const release = (): void => {
      if (--entry.users === 0) entry.linger = setTimeout(() => this.close(entry), LINGER_MS).unref();
    };
    return router && { router, release };
  }

  private add(key: unknown, connection: pg.ClientConfig): Entry {
    const unused = this.entries.size >= MAX_ROUTERS && [...this.entries].find(({ users }) => users === 0);
    if (unused) this.close(unused);
    if (this.entries.size >= MAX_ROUTERS) {
      throw new YardError(
        'PGYARD_OPTION_INVALID',
        `this process's clients already have ${MAX_ROUTERS} different sets of connection options, and each needs a router.`,
        'give clients the same options, and SET what differs. Or run the program with "pgyard run".',
      );
    }
    const entry: Entry = { key, opened: this.open(connection), users: 0 };
    this.entries.add(entry);
    return entry;
  }

  private async open(connection: pg.ClientConfig): Promise<Router | undefined> {
    const { sharding } = this.options;
    const kind = await inspectDatabase(connection);
    if (sharding === undefined && kind !== 'unsharded') {
      throw new YardError(
        'PGYARD_OPTION_INVALID',
        `${nameOf(connection)} is one shard of a cluster, and PGYARD_SHARDING is not set.`,
        'set PGYARD_SHARDING=1, or 0 to use this shard alone.',
      );
    }
    if (sharding && kind === 'shard') {
      throw new YardError(
        'PGYARD_NO_CATALOG',
        `${nameOf(connection)} is a shard, but not the home shard.`,
        "give the application the home shard's address.",
      );
    }
    if (sharding && kind === 'unsharded') return void this.warnings.noCatalog(connection);
    const options = optionsOf({ ...DEFAULTS, ...connection, ...this.options });
    const router = new Router(options, () => undefined, new Listeners(new EventEmitter()), this.writes);
    const { home } = router.topology;
    const timeoutMs = connection.connectionTimeoutMillis || options.nodeTimeoutMs;
    await within(timeoutMs, home.monitor.settled);
    const own = home.nodes[0]?.monitor;
    // A slow server counts as settled before it has answered.
    if (own && !own.identity && !own.error) await within(timeoutMs, own.probe());
    // The application has named a standby, and there is no primary to measure freshness by.
    const isLoneStandby = !sharding && own?.identity?.role === 'replica' && !home.primary;
    if (own?.identity && !isLoneStandby) {
      if (options.replicas.length > 0) void this.warnings.checkReplicas(connection, home);
      return router;
    }
    const error = own?.error ?? new Error('timeout expired');
    await router.close();
    // Had it gone on, the replicas would have stood in for a server that may be of another cluster.
    if (!isLoneStandby) throw error;
    return undefined;
  }

  /** A stream of changes comes from one server, which is all of them only without sharding. */
  private async checkReplication(connection: pg.ClientConfig): Promise<undefined> {
    if (!this.options.sharding || (await inspectDatabase(connection)) === 'unsharded') return undefined;
    throw new YardError(
      'PGYARD_OPTION_INVALID',
      `a replication connection to ${nameOf(connection)} would see the changes of one shard only.`,
      'connect to each shard from a process without PGYARD_SHARDING.',
    );
  }

  private close(entry: Entry): void {
    clearTimeout(entry.linger);
    this.entries.delete(entry);
    entry.opened.then((router) => router?.close()).catch(() => undefined);
  }
}
