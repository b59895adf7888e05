import { YardError } from '@pgyard/errors';
import type { Options } from '../../config/options';
import type { Settings } from '../../config/settings';
import type { ConnectionOwner } from '../../driver/connection';
import type { NodeConfig } from './node-config';
import { NodeConnection } from './node-connection';

export interface NodePoolHooks {
  /** Runs before a new connection is first used, and may refuse it. */
  opened(connection: NodeConnection): Promise<void>;
  /** A connection failed by itself, as opposed to being closed. */
  failed(error: Error, idle: boolean): void;
}

interface Waiter {
  wake(error?: Error): void;
}

/** How long a statement waits for one of a node's connections, unless `connectionTimeoutMillis` says otherwise. */
const QUEUE_TIMEOUT_MS = 60_000;

/** The connections to one node. */
export class NodePool {
  private readonly all = new Set<NodeConnection>();
  private idle: NodeConnection[] = [];
  private readonly waiters = new Set<Waiter>();
  private readonly sweeper: NodeJS.Timeout;
  private readonly idleOwner: ConnectionOwner = { lost: (error) => this.hooks.failed(error, true) };
  private closed: Error | undefined;
  private emptied: (() => void) | undefined;

  constructor(
    private readonly config: NodeConfig,
    private readonly options: Options,
    private readonly hooks: NodePoolHooks,
  ) {
    const idleMs = options.pg.idleTimeoutMillis || Infinity;
    this.sweeper = setInterval(() => this.sweep(idleMs), Math.max(10, Math.min(idleMs / 4, 1000))).unref();
  }

  get size(): number {
    return this.all.size;
  }

  get inUse(): number {
    return this.all.size - this.idle.length;
  }

  get waiting(): number {
    return this.waiters.size;
  }

  isIdle(connection: NodeConnection): boolean {
    return this.idle.includes(connection);
  }

  /** An idle connection that has these settings or, unless `exactly`, can take them on. */
  takeIdle(settings: Settings, owner: ConnectionOwner, exactly = false): NodeConnection | undefined {
    let index = this.idle.length - 1;
    while (index >= 0 && this.idle[index]?.settings.key !== settings.key) index--;
    if (index < 0 && !exactly) index = this.idle.findLastIndex((connection) => connection.settings.canBecome(settings));
    if (index < 0) return undefined;
    const connection = index === this.idle.length - 1 ? this.idle.pop() : this.idle.splice(index, 1)[0];
    if (connection) connection.owner = owner;
    return connection;
  }

  async take(settings: Settings, owner: ConnectionOwner): Promise<NodeConnection> {
    const deadline = performance.now() + (this.options.pg.connectionTimeoutMillis || QUEUE_TIMEOUT_MS);
    for (;;) {
      if (this.closed) throw this.closed;
      const idle = this.takeIdle(settings, owner);
      if (idle) return idle;
      if (this.all.size >= this.config.max) void this.idle[0]?.close();
      if (this.all.size < this.config.max) return this.open(owner);
      await this.wait(deadline);
    }
  }

  /** Whether `take` would not have to wait for another's connection. */
  get hasRoom(): boolean {
    return this.all.size < this.config.max;
  }

  /** With `wasUsed` false it does not count towards `maxUses`. */
  give(connection: NodeConnection, wasUsed = true): void {
    if (connection.failure) return;
    const { maxUses = Infinity, maxLifetimeSeconds } = this.options.pg;
    const now = performance.now();
    if (wasUsed) connection.uses++;
    const spent = connection.uses >= maxUses || now - connection.openedAt > (maxLifetimeSeconds || Infinity) * 1000;
    const clean = connection.reusable && !connection.pinned && !connection.busy && connection.transactionStatus === 'I';
    if (spent || !clean || this.closed) return void connection.close();
    connection.owner = this.idleOwner;
    connection.idleSince = now;
    this.idle.push(connection);
    this.wakeOne();
  }

  /** Opens idle connections in the background until there are this many. Whoever needs one that failed tries again. */
  fill(size: number): void {
    for (let missing = Math.min(size, this.config.max) - this.all.size; missing > 0 && !this.closed; missing--) {
      this.open(this.idleOwner).then(
        (connection) => this.give(connection),
        () => undefined,
      );
    }
  }

  /** Fails everything that is using or waiting for this node. */
  destroyAll(reason: Error): void {
    for (const waiter of this.waiters) waiter.wake(reason);
    for (const connection of this.all) connection.destroy(reason);
  }

  /** Like `destroyAll`, but the idle connections go without an error. */
  evict(reason: Error): void {
    for (const connection of [...this.idle]) void connection.close();
    this.destroyAll(reason);
  }

  /** Fails the waiters and the connections that are still opening, so that they can try another node. */
  turnAway(reason: Error): void {
    for (const waiter of this.waiters) waiter.wake(reason);
    for (const connection of [...this.all]) {
      if (connection.owner) connection.owner.suspect?.();
      else connection.destroy(reason);
    }
  }

  /** Takes no more work. Resolves once the connections in use have been given back. */
  async drain(reason: Error): Promise<void> {
    this.closed = reason;
    clearInterval(this.sweeper);
    for (const waiter of this.waiters) waiter.wake(reason);
    await Promise.all([...this.idle].map((connection) => connection.close()));
    if (this.all.size > 0) await new Promise<void>((resolve) => (this.emptied = resolve));
  }

  async close(reason: Error): Promise<void> {
    const closing = [...this.all].map((connection) => connection.close());
    await Promise.all([this.drain(reason), ...closing]);
  }

  private async open(owner: ConnectionOwner): Promise<NodeConnection> {
    const connection = new NodeConnection(this.config.connection, this.options, (ended) => this.forget(ended));
    this.all.add(connection);
    try {
      await connection.open(this.options.pg.connectionTimeoutMillis || this.options.nodeTimeoutMs);
      await this.hooks.opened(connection);
    } catch (error) {
      if (connection.failure && !this.closed) this.hooks.failed(connection.failure, false);
      void connection.close();
      throw error;
    }
    if (connection.failure) throw connection.failure;
    connection.owner = owner;
    return connection;
  }

  private forget(connection: NodeConnection): void {
    this.all.delete(connection);
    this.idle = this.idle.filter((other) => other !== connection);
    if (this.all.size === 0) this.emptied?.();
    this.wakeOne();
  }

  private wakeOne(): void {
    if (this.waiters.size > 0) this.waiters.values().next().value?.wake();
  }

  private wait(deadline: number): Promise<void> {
    const { name, max } = this.config;
    if (this.waiters.size >= this.options.maxQueue) throw queueFull(`node "${name}"`, this.options.maxQueue);
    return new Promise((resolve, reject) => {
      const waiter: Waiter = {
        wake: (error) => {
          clearTimeout(timer);
          this.waiters.delete(waiter);
          if (error) reject(error);
          else resolve();
        },
      };
      const timer = setTimeout(() => {
        const message = `all ${max} connections to node "${name}" stayed in use.`;
        waiter.wake(new YardError('PGYARD_QUEUE_TIMEOUT', message, 'raise max, or look for slow statements there.'));
      }, deadline - performance.now());
      this.waiters.add(waiter);
    });
  }

  private sweep(idleMs: number): void {
    const now = performance.now();
    const lifetimeMs = (this.options.pg.maxLifetimeSeconds || Infinity) * 1000;
    for (const connection of [...this.idle]) {
      const unneeded = now - connection.idleSince >= idleMs && this.all.size > (this.options.pg.min ?? 0);
      if (unneeded || now - connection.openedAt > lifetimeMs) void connection.close();
    }
  }
}

export function queueFull(place: string, limit: number): YardError {
  const message = `${limit} statements are already waiting for ${place}.`;
  return new YardError('PGYARD_QUEUE_FULL', message, 'send fewer at once, or raise maxQueue.');
}
