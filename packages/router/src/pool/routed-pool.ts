import type pg from 'pg';
import { overlayRoute } from '../analyse/route';
import { Audience } from '../observe/audience';
import type { Request } from '../session/request';
import type { AmbientStore } from './ambient';
import { Lanes } from './lanes';
import type { Lane } from './lanes';
import { optionsOf } from './options';
import { readQueryCall } from './query-call';
import type { QueryCall, QueryCallback } from './query-call';
import { RoutedClient } from './routed-client';
import type { ClientHost } from './routed-client';
import { Router } from './router';

type Client = RoutedClient & { release(error?: Error | boolean | null): void };
type ConnectCallback = (error: Error | undefined, client: Client, release: () => void) => void;

/** The parts of pg-pool that its types leave out. */
export interface PoolInternals extends Pick<pg.Pool, 'options' | 'emit' | 'listenerCount' | 'rawListeners' | 'ending'> {
  Client: new (config: pg.PoolConfig) => unknown;
  Promise: PromiseConstructor;
  _clients: unknown[];
  _pendingQueue: unknown[];
  _isFull(): boolean;
  _pulseQueue(): void;
  _release(client: RoutedClient, idleListener: unknown, error: unknown): void;
}

/** How often waiting callers look whether a stalled lane has made room for them. */
const RELIEF_MS = 50;

/**
 * Makes a pg.Pool hand out routed clients. pg-pool goes on counting, timing and announcing them as its own, which is
 * what keeps each of its options and events working.
 */
export class RoutedPool {
  readonly router: Router;
  readonly host: ClientHost;
  private readonly lanes: Lanes;
  /** How many clients there may be beyond `max`, for those that are stuck in a stalled lane. */
  private extraClients = 0;
  private relief: NodeJS.Timeout | undefined;

  constructor(
    private readonly pool: PoolInternals,
    private readonly ambient: AmbientStore,
    private readonly checkOut: (callback: ConnectCallback) => void,
  ) {
    const options = optionsOf(pool.options);
    const { max, connectionTimeoutMillis: timeoutMs } = pool.options;
    const report = (error: Error, client?: RoutedClient): boolean =>
      pool.listenerCount('error') > 0 && pool.emit('error', error, client);
    this.router = new Router(options, report, new Audience(pool));
    this.lanes = new Lanes({ max, maxQueue: options.maxQueue, timeoutMs });
    const host: ClientHost = {
      router: this.router,
      ambient,
      unheard: (error, client) => void (report(error, client) || process.emitWarning(error)),
    };
    this.host = host;

    const release = pool._release.bind(pool);
    const hidden = (value: unknown): PropertyDescriptor => ({ value, configurable: true, writable: true });
    pool.Client = class extends RoutedClient {
      constructor(config: pg.PoolConfig) {
        super(host, config);
      }
    };
    // As pg-pool hides the password, which these may hold too.
    for (const name of ['replicas', 'shards'])
      if (name in pool.options) Object.defineProperty(pool.options, name, { enumerable: false });
    Object.defineProperties(pool, {
      waitingCount: { get: () => pool._pendingQueue.length + this.lanes.waitingCount, configurable: true },
      _isFull: hidden(() => pool._clients.length >= Number(max) + this.extraClients),
      _release: hidden((client: RoutedClient, idleListener: unknown, error: unknown) => {
        // A client that was made while a lane was stalled is one too many afterwards.
        if (this.extraClients > 0) this.reviewStalls();
        if (pool._clients.length > Number(max) + this.extraClients) void client.end();
        else if (!error) client.rest();
        release(client, idleListener, error);
      }),
    });
  }

  connect(callback: ConnectCallback): void {
    const { current } = this.ambient;
    this.checkOut((error, client, release) => this.ambient.restore(current, () => callback(error, client, release)));
    this.watchForStalls();
  }

  query(config: unknown, values: unknown, callback: unknown): unknown {
    const { pool, ambient } = this;
    const promiseOf = (run: (done: QueryCallback) => void): Promise<unknown> =>
      new pool.Promise((resolve, reject) => run((error, result) => (error ? reject(error) : resolve(result)))).catch(
        (error: Error) => {
          Error.captureStackTrace(error);
          throw error;
        },
      );
    const { current } = ambient;
    const given = typeof values === 'function' ? values : callback;
    const run = (done: QueryCallback): void => {
      let call: QueryCall;
      try {
        call = readQueryCall(
          config,
          given === values ? undefined : values,
          undefined,
          current,
          (pool.options as pg.Defaults).binary === true,
        );
      } catch (error) {
        return done(error as Error);
      }
      const trace = this.router.trace(call.request);
      if (trace) call = { ...call, trace };
      const end = trace?.before(done) ?? done;
      this.lanes.enter(this.laneOf(call.request), { start: (lane) => this.start(lane, call, end), fail: end });
    };
    if (typeof given !== 'function') return promiseOf(run);
    run((error, result) =>
      process.nextTick(() => ambient.restore(current, () => (given as QueryCallback)(error ?? undefined, result))),
    );
    return undefined;
  }

  /** Once `ending` is set. */
  stopTakingWork(): void {
    this.lanes.failAll(new Error('Cannot use a pool after calling end on the pool'));
  }

  private start(lane: Lane, call: QueryCall, done: QueryCallback): void {
    this.checkOut((refusal, client) => {
      if (refusal) {
        // Not from within `leave`, which a long queue of failures would otherwise nest too deeply.
        process.nextTick(() => this.lanes.leave(lane));
        return done(refusal);
      }
      this.lanes.gotClient(lane);
      let isOver = false;
      const finish: QueryCallback = (error, result) => {
        if (isOver) return;
        isOver = true;
        this.lanes.doneWithClient(lane);
        client.release(error ?? undefined);
        this.lanes.leave(lane);
        done(error, result);
      };
      if (call.request.submittable) client.submit({ ...call, callback: finish }, (error) => error && finish(error));
      else client.submit(call, finish);
    });
    this.watchForStalls();
  }

  /** A guess, which only decides what the statement queues behind. */
  private laneOf(request: Request): string {
    const { router } = this;
    if (this.lanes.isSerial) return 'the one client';
    const view = router.isReady ? router.defaultView() : undefined;
    if (!view) return 'the first look-up';
    try {
      const statement = router.planner.statements.get(request.text);
      const route = overlayRoute(request.ambient.route, request.route);
      const prepared = router.planner.guess(statement, view);
      if (!prepared) return 'a look-up';
      const plan = prepared.plan(request.values ?? [], route);
      const side = prepared.effects.need === 'replica' && route.target !== 'primary' ? 'reads' : 'writes';
      return plan.kind === 'single' ? `${side} on shard "${plan.shard}"` : `${side} on ${plan.kind}`;
    } catch {
      return 'a refusal';
    }
  }

  /** Only here, never within pg-pool, which asks twice in a row whether it is full and throws if the answers differ. */
  private reviewStalls(): void {
    this.extraClients = this.lanes.stalledClients(this.pool._pendingQueue.length);
  }

  watchForStalls(): void {
    const { pool } = this;
    if (this.relief || pool._pendingQueue.length === 0) return;
    this.relief = setTimeout(() => {
      this.relief = undefined;
      this.reviewStalls();
      while (pool._pendingQueue.length > 0 && !pool.ending && !pool._isFull()) pool._pulseQueue();
      if (!pool.ending) this.watchForStalls();
    }, RELIEF_MS).unref();
  }
}
