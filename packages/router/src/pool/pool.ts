import type { EventEmitter } from 'node:events';
import { within, YardError } from '@pgyard/errors';
import type { Route } from '@pgyard/planner';
import pg from 'pg';
import type { PoolEvents } from '../cluster/events/events';
import { issueToken } from '../cluster/freshness/issue-token';
import { encodeToken, EVERY_SHARD, tokenEntry } from '../cluster/freshness/token';
import { DEFAULT_SHARD } from '../cluster/map/topology';
import type { Recovered } from '../commit/resolver';
import { MAX_TIMER_MS, optionsOf, type PoolConfig, type ReplicaConfig } from '../config/options';
import { isRegistered } from '../config/registered';
import { checkDriver } from '../driver/check-driver';
import { keepClientsDirect } from '../driver/pool-internals';
import { AmbientStore } from './ambient';
import { explain, type Explanation } from './explain';
import { readQueryCall } from './query-call';
import { RawClient } from './raw-client';
import { answers, checkNeed, problemsOf, type Readiness, type ReadinessOptions } from './readiness';
import { addReplica, drainReplica, removeReplica } from './replica-admin';
import { RoutedPool } from './routed-pool';
import type { Router } from './router';
import { statusOf, type PoolStatus } from './status';

declare module 'pg' {
  // eslint-disable-next-line @typescript-eslint/no-explicit-any, @typescript-eslint/no-unused-vars -- must repeat pg's own type parameter
  interface QueryConfig<I = any[]> {
    /** Read by pgyard's Pool and its clients. */
    route?: Route | undefined;
  }
  interface QueryResultBase {
    /** With the route `{ partial: true }`: the shards whose rows are missing. */
    missingShards?: readonly string[];
  }
}

export interface ScopeOptions {
  /** From `pool.token()`, in this process or another. One that cannot be read keeps the scope on the primary. */
  readonly token?: string | null | undefined;
}

type AnyFunction = (...args: unknown[]) => unknown;

const READINESS_WAIT_MS = 800;
const routings = new WeakMap<Pool, RoutedPool>();

/** For the packages that build on the pool. Undefined for a pool that does not route. */
export function routingOf(pool: Pool): RoutedPool | undefined {
  return routings.get(pool);
}

/** For the gateway. The pool must be one that routes. Its clients do not count against the pool's own. */
export async function openRawClient(pool: Pool): Promise<RawClient> {
  const { router } = routings.get(pool) as RoutedPool;
  // Only once, since it waits for the probes of nodes that are down too.
  if (!router.plans.isReady) await pool.ready();
  return new RawClient(router);
}

type Listener<Name extends keyof PoolEvents> = (event: PoolEvents[Name]) => unknown;
type AnyListener = Parameters<EventEmitter['off']>[1];

/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- these only give types to methods that it inherits */
export interface Pool {
  /** Listens for one of pgyard's events (docs/observability.md#events). A listener that throws harms no statement. */
  on<Name extends keyof PoolEvents>(event: Name, listener: Listener<Name>): this;
  on<Name extends 'error' | 'release' | 'connect' | 'acquire' | 'remove'>(
    event: Name,
    listener: Name extends 'error' | 'release'
      ? (error: Error, client: pg.PoolClient) => void
      : (client: pg.PoolClient) => void,
  ): this;
  /** Like `on`, for the next such event only. */
  once<Name extends keyof PoolEvents>(event: Name, listener: Listener<Name>): this;
  once(event: string | symbol, listener: AnyListener): this;
}

/** A `pg.Pool` that sends reads to replicas and rows to their shards. Without replicas or sharding it is just that. */
export class Pool extends pg.Pool {
  readonly #ambient = new AmbientStore();
  readonly #routed: RoutedPool | undefined;

  constructor(config?: PoolConfig) {
    super(config);
    const { replicas, sharding, multiplex } = optionsOf(this.options);
    if (replicas.length === 0 && !sharding && !multiplex && config?.routing !== true) {
      if (isRegistered()) keepClientsDirect(this);
      return;
    }
    checkDriver(this);
    this.#routed = new RoutedPool(this, this.#ambient, (callback) =>
      (super.connect as AnyFunction).call(this, callback),
    );
    routings.set(this, this.#routed);
  }

  // pg's types give these many overloads, which stay as they are: only the behaviour is replaced.
  static {
    const base = pg.Pool.prototype as unknown as Record<'query' | 'connect' | 'end', AnyFunction>;
    const methods = {
      query(this: Pool, ...args: unknown[]): unknown {
        const routed = typeof args[0] === 'function' ? undefined : this.#routed;
        return routed ? routed.query(args[0], args[1], args[2]) : base.query.apply(this, args);
      },
      connect(this: Pool, ...args: unknown[]): unknown {
        const routed = this.#routed;
        if (!routed) return base.connect.apply(this, args);
        return typeof args[0] === 'function' ? routed.connect(args[0] as AnyFunction) : routed.connecting();
      },
      end(this: Pool, ...args: unknown[]): unknown {
        const routed = this.#routed;
        if (!routed || this.ending) return base.end.apply(this, args);
        const clientsGone = base.end.call(this) as Promise<void>;
        routed.stopTakingWork();
        const ended = clientsGone.then(() => routed.router.close());
        if (typeof args[0] !== 'function') return ended;
        return void ended.then(() => process.nextTick(args[0] as AnyFunction));
      },
    };
    for (const [name, value] of Object.entries(methods)) {
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true });
    }
  }

  /** Gives every statement that `fn` sends or awaits this route, unless the statement has its own. */
  withRoute<T>(route: Route, fn: () => T): T {
    return this.#ambient.withRoute(route, fn);
  }

  /** Within `fn`, reads need see only the writes of `fn` and of the token, rather than all of the pool's. */
  scope<T>(fn: () => T, options?: ScopeOptions): T {
    return this.#ambient.withScope(options?.token, fn);
  }

  /** A short string that carries the current scope's writes, or outside one the pool's, to another process. */
  async token(): Promise<string> {
    const { scope } = this.#ambient.current;
    if (!this.#routed) return encodeToken([tokenEntry(EVERY_SHARD, undefined)]);
    return this.#withRouter((router) => issueToken(router.topology.shards, router.writes, scope));
  }

  /** Where a statement would go and why, without running it. Throws what the statement would be refused with. */
  async explain(query: string | pg.QueryConfig, values?: readonly unknown[]): Promise<Explanation> {
    const { request, problem } = readQueryCall(query, values, undefined, this.#ambient.current, false);
    if (problem) throw problem;
    if (!this.#routed) {
      const shards = [DEFAULT_SHARD];
      const steps = [{ shards, sql: request.text }];
      return { kind: 'single', role: 'primary', shards, reason: 'the pool has one node', steps };
    }
    const nothing = (): void => undefined;
    const events = { notice: nothing, notification: nothing, broken: nothing };
    return this.#withRouter((router) => explain(router, router.openSession(pg.types, events), request));
  }

  /** The role, health, lag and connections of each server, as the latest probes have them. */
  status(): PoolStatus {
    return this.#routed ? statusOf(this.#routed.router.topology) : { mapVersion: null, nodes: [] };
  }

  /** Resolves once the map has been read and each node has been probed. Statements need not wait for it. */
  async ready(): Promise<void> {
    if (!this.#routed) return;
    await this.#withRouter(({ topology }) =>
      Promise.all([...topology.shards.values()].map((shard) => shard.measure())),
    );
  }

  /** For a health endpoint: whether every shard can be served. It answers within a second, and queues behind nothing. */
  async readiness(options: ReadinessOptions = {}): Promise<Readiness> {
    const need = checkNeed(options);
    const problems = this.ending ? ['the pool has been ended'] : await this.#problems(need);
    return { ready: problems.length === 0, problems };
  }

  /** Finishes the commits across shards that dead routers left half done. Every pool does so by itself each few seconds. */
  recover({ dryRun }: { readonly dryRun?: boolean | undefined } = {}): Promise<Recovered[]> {
    return this.#withRouter(async ({ resolver, options }) => (options.sharding ? resolver.sweep({ dryRun }) : []));
  }

  /** Starts to use another replica, of the home shard unless one is named. Resolves to its name. */
  addReplica(replica: string | ReplicaConfig, shard?: string): Promise<string> {
    return this.#withRouter(({ topology }) => addReplica(topology, replica, shard));
  }

  /** Sends a replica no new reads; `false` undoes that. What is running there goes on. */
  drainReplica(name: string, draining = true): void {
    drainReplica(this.#router().topology, name, draining);
  }

  /** Drains a replica, waits up to 30 s for what is running there, and closes its connections. */
  removeReplica(name: string): Promise<void> {
    return this.#withRouter(({ topology }) => removeReplica(topology, name));
  }

  async #problems(need: 'writes' | 'reads'): Promise<string[]> {
    const topology = this.#routed?.router.topology;
    if (!topology) return (await answers(this.options, READINESS_WAIT_MS)) ? [] : ['the server does not answer'];
    // A new pool has not heard from its nodes yet.
    if (problemsOf(topology, need).length > 0) await within(READINESS_WAIT_MS, this.ready()).catch(() => undefined);
    return problemsOf(topology, need);
  }

  #router(): Router {
    if (this.ending) throw new Error('Cannot use a pool after calling end on the pool');
    if (this.#routed) return this.#routed.router;
    throw new YardError(
      'PGYARD_NOT_ROUTING',
      'this pool was made without replicas or sharding.',
      'give it routing: true.',
    );
  }

  /** Our sockets do not keep the process alive, so a caller who waits on them needs something that does. */
  async #withRouter<T>(work: (router: Router) => Promise<T>): Promise<T> {
    const router = this.#router();
    const keepAlive = setInterval(() => undefined, MAX_TIMER_MS);
    try {
      if (!router.plans.isReady) {
        await router.topology.home.checkReachable();
        await router.plans.makeReady(performance.now());
      }
      return await work(router);
    } finally {
      clearInterval(keepAlive);
    }
  }
}
