import { direct } from '@pgyard/errors';
import type pg from 'pg';
import { MAX_TIMER_MS } from '../config/options';

/** What is needed of the clients that the pool hands out. */
interface PoolMember {
  /** When it was last released. */
  idleSince: number;
  ref(): void;
}

export type ConnectCallback<Client> = (
  error: Error | undefined,
  client: Client & { release(error?: Error | boolean | null): void },
  release: () => void,
) => void;

/** The parts of pg-pool that its types leave out. */
interface Members<Client> extends Pick<pg.Pool, 'options' | 'ending' | 'listenerCount'> {
  Client: new (config: pg.PoolConfig) => Client;
  Promise: PromiseConstructor;
  _clients: unknown[];
  _idle: { readonly client: Client; readonly idleListener: unknown }[];
  _pendingQueue: unknown[];
  _acquireClient(
    client: Client,
    waiter: { callback: ConnectCallback<Client> },
    idleListener: unknown,
    isNew: boolean,
  ): void;
  _pulseQueue(): void;
  _release(client: Client, idleListener: unknown, error: unknown): void;
  _remove(client: Client, callback: () => void): void;
}

/** Keeps `pgyard/register` from routing the pool's clients. */
export function keepClientsDirect(given: pg.Pool): void {
  const pool = given as unknown as Members<object>;
  pool.Client = new Proxy(pool.Client, {
    construct: (Client, [config]) => direct(new Client(config as pg.PoolConfig)),
  });
}

/**
 * Makes a pg.Pool hand out another class of client. pg-pool goes on counting, timing and announcing them as its own,
 * which keeps each of its options and events working.
 */
export class PoolInternals<Client extends PoolMember> {
  /** How many clients there may be beyond `max`. */
  extraClients = 0;
  private readonly pool: Members<Client>;
  private idleTimer: NodeJS.Timeout | undefined;

  /** `onRelease` is called before a client goes back to the pool. */
  constructor(given: pg.Pool, Client: Members<Client>['Client'], onRelease: (client: Client, error: unknown) => void) {
    const pool = (this.pool = given as unknown as Members<Client>);
    const release = pool._release.bind(pool);
    const hidden = (value: unknown): PropertyDescriptor => ({ value, configurable: true, writable: true });
    pool.Client = Client;
    Object.defineProperties(pool, {
      _isFull: hidden(() => this.room <= 0),
      // pg-pool asks this only to set a timer for an idle client. One timer for all is cheaper than one for each release.
      _isAboveMin: hidden(() => false),
      _release: hidden((client: Client, idleListener: unknown, error: unknown) => {
        onRelease(client, error);
        this.startIdling(client);
        release(client, idleListener, error);
      }),
    });
  }

  get Promise(): PromiseConstructor {
    return this.pool.Promise;
  }

  /** How many callers are waiting for a client. */
  get pending(): number {
    return this.pool._pendingQueue.length;
  }

  /** How many more clients there may be. Negative if there are too many. */
  get room(): number {
    return Number(this.pool.options.max) + this.extraClients - this.pool._clients.length;
  }

  /** Hands over an idle client at once, if it can. pg-pool would do so a tick later, which only a listener could tell. */
  takeIdle(callback: ConnectCallback<Client>): boolean {
    const { pool } = this;
    const isFree = this.pending === 0 && !pool.ending && pool.listenerCount('acquire') === 0;
    const idle = isFree ? pool._idle.pop() : undefined;
    idle?.client.ref();
    if (idle) pool._acquireClient(idle.client, { callback }, idle.idleListener, false);
    return idle !== undefined;
  }

  /** After `extraClients` has grown. */
  servePending(): void {
    while (this.pending > 0 && !this.pool.ending && this.room > 0) this.pool._pulseQueue();
  }

  stop(): void {
    clearTimeout(this.idleTimer);
  }

  private startIdling(client: Client): void {
    const limitMs = this.pool.options.idleTimeoutMillis;
    if (!limitMs) return;
    client.idleSince = performance.now();
    this.idleTimer ??= this.sweepIn(limitMs);
  }

  // Each client keeps the process alive by itself, unless `allowExitOnIdle`.
  private sweepIn(ms: number): NodeJS.Timeout {
    return setTimeout(() => this.sweep(), Math.min(ms, MAX_TIMER_MS)).unref();
  }

  /** Ends clients after `idleTimeoutMillis`, as pg-pool would. */
  private sweep(): void {
    const { pool } = this;
    const limitMs = Number(pool.options.idleTimeoutMillis);
    this.idleTimer = undefined;
    // The list is a stack, so the oldest is first.
    for (let [oldest] = pool._idle; oldest && pool._clients.length > (pool.options.min ?? 0); [oldest] = pool._idle) {
      const leftMs = oldest.client.idleSince + limitMs - performance.now();
      if (leftMs > 1) return void (this.idleTimer = this.sweepIn(leftMs));
      pool._remove(oldest.client, () => pool._pulseQueue());
    }
  }
}
