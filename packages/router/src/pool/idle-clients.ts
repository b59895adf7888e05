import { FOREVER_MS, type RoutedClient } from './routed-client';

export interface IdleItem {
  readonly client: RoutedClient;
  readonly idleListener: unknown;
}

/** The parts of pg-pool that keep its idle clients. */
export interface IdleHolder {
  readonly options: { readonly idleTimeoutMillis?: number | null | undefined; readonly min?: number | undefined };
  readonly _clients: unknown[];
  readonly _idle: IdleItem[];
  _pulseQueue(): void;
  _remove(client: RoutedClient, callback: () => void): void;
}

/** Ends clients after `idleTimeoutMillis`, as pg-pool does, but with one timer for all rather than one for each release. */
export class IdleClients {
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly pool: IdleHolder) {}

  /** Before a client goes back to the pool. */
  released(client: RoutedClient): void {
    const limitMs = this.pool.options.idleTimeoutMillis;
    if (!limitMs) return;
    client.idleSince = performance.now();
    // Each client keeps the process alive by itself, unless `allowExitOnIdle`.
    this.timer ??= this.sweepIn(limitMs);
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private sweepIn(ms: number): NodeJS.Timeout {
    return setTimeout(() => this.sweep(), Math.min(ms, FOREVER_MS)).unref();
  }

  private sweep(): void {
    const { pool } = this;
    const limitMs = Number(pool.options.idleTimeoutMillis);
    this.timer = undefined;
    // The list is a stack, so the oldest is first.
    for (let [oldest] = pool._idle; oldest && pool._clients.length > (pool.options.min ?? 0); [oldest] = pool._idle) {
      const leftMs = oldest.client.idleSince + limitMs - performance.now();
      if (leftMs > 1) return void (this.timer = this.sweepIn(leftMs));
      pool._remove(oldest.client, () => pool._pulseQueue());
    }
  }
}
