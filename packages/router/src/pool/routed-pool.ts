import { NO_ROUTE, overlayRoute } from '@pgyard/planner';
import type pg from 'pg';
import { Audience } from '../observe/audience';
import type { Ambient, Guess, Request } from '../session/request';
import type { AmbientStore } from './ambient';
import { IdleClients, type IdleHolder } from './idle-clients';
import { laneName, Lanes, type Lane } from './lanes';
import { optionsOf } from './options';
import { readQueryCall, withCallersStack, type QueryCall, type QueryCallback } from './query-call';
import { RoutedClient, type ClientHost } from './routed-client';
import { Router } from './router';

type Client = RoutedClient & { release(error?: Error | boolean | null): void };
type ConnectCallback = (error: Error | undefined, client: Client, release: () => void) => void;

/** The parts of pg-pool that its types leave out. */
export interface PoolInternals extends IdleHolder, Pick<pg.Pool, 'emit' | 'listenerCount' | 'rawListeners' | 'ending'> {
  options: pg.Pool['options'];
  Client: new (config: pg.PoolConfig) => unknown;
  Promise: PromiseConstructor;
  _pendingQueue: unknown[];
  _isFull(): boolean;
  _acquireClient(
    client: RoutedClient,
    waiter: { callback: ConnectCallback },
    idleListener: unknown,
    isNew: boolean,
  ): void;
  _release(client: RoutedClient, idleListener: unknown, error: unknown): void;
}

/** How often waiting callers look whether a stalled lane has made room for them. */
const RELIEF_MS = 50;
const ONE_CLIENT = 'the one client';

/**
 * Makes a pg.Pool hand out routed clients. pg-pool goes on counting, timing and announcing them as its own, which is
 * what keeps each of its options and events working.
 */
export class RoutedPool {
  readonly router: Router;
  readonly host: ClientHost;
  private readonly lanes: Lanes;
  private readonly idle: IdleClients;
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
    this.idle = new IdleClients(pool);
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
      // pg-pool asks this only to set a timer for an idle client.
      _isAboveMin: hidden(() => false),
      _release: hidden((client: RoutedClient, idleListener: unknown, error: unknown) => {
        // A client that was made while a lane was stalled is one too many afterwards.
        if (this.extraClients > 0) this.reviewStalls();
        if (pool._clients.length > Number(max) + this.extraClients) void client.end();
        else if (!error) client.rest();
        this.idle.released(client);
        release(client, idleListener, error);
      }),
    });
  }

  connect(callback: ConnectCallback): void {
    const { current } = this.ambient;
    const restored: ConnectCallback = (...given) => this.ambient.restore(current, () => callback(...given));
    const reserving: ConnectCallback = (error, client, release) => {
      const reserved = error ? undefined : client.reserve();
      if (reserved) void reserved.then(() => process.nextTick(restored, error, client, release));
      else restored(error, client, release);
    };
    const checkOut = (): void => {
      this.checkOut(reserving);
      this.watchForStalls();
    };
    if (!this.isAwaitingTurns) return checkOut();
    this.lanes.queue(ONE_CLIENT, {
      start: (lane) => {
        checkOut();
        process.nextTick(() => this.lanes.leave(lane));
      },
      fail: (error) => restored(error, undefined as never, () => undefined),
    });
  }

  /** `connect` without a callback. */
  connecting(): Promise<Client> {
    return new this.pool.Promise<Client>((resolve, reject) =>
      this.connect((error, client) => (error ? reject(error) : resolve(client))),
    ).catch(withCallersStack);
  }

  /** With one client, `connect` must not pass the statements that were queued before it. */
  private get isAwaitingTurns(): boolean {
    return this.lanes.isSerial && this.lanes.waitingCount > 0;
  }

  query(config: unknown, values: unknown, callback: unknown): unknown {
    const { pool, ambient } = this;
    const { current } = ambient;
    const given = typeof values === 'function' ? values : callback;
    if (typeof given !== 'function') {
      return new pool.Promise((resolve, reject) => {
        this.enter(config, values, current, (error, result) => (error ? reject(error) : resolve(result)));
      }).catch(withCallersStack);
    }
    this.enter(config, given === values ? undefined : values, current, (error, result) =>
      process.nextTick(() => ambient.restore(current, () => (given as QueryCallback)(error ?? undefined, result))),
    );
    return undefined;
  }

  /** Once `ending` is set. */
  stopTakingWork(): void {
    this.idle.stop();
    this.lanes.failAll(new Error('Cannot use a pool after calling end on the pool'));
  }

  private enter(config: unknown, values: unknown, ambient: Ambient, done: QueryCallback): void {
    let call: QueryCall;
    try {
      call = readQueryCall(config, values, undefined, ambient, (this.pool.options as pg.Defaults).binary === true);
    } catch (error) {
      return done(error as Error);
    }
    const trace = this.router.trace(call.request);
    if (trace) call = { ...call, trace };
    const end = trace?.before(done) ?? done;
    const name = this.laneOf(call.request);
    const lane = this.lanes.tryEnter(name);
    if (lane) this.start(lane, call, end);
    else this.lanes.queue(name, { start: (entered) => this.start(entered, call, end), fail: end });
  }

  private start(lane: Lane, call: QueryCall, done: QueryCallback): void {
    const { pool } = this;
    const callback: ConnectCallback = (refusal, client) => {
      if (!refusal) return this.run(lane, client, call, done);
      // Not from within `leave`, which a long queue of failures would otherwise nest too deeply.
      process.nextTick(() => this.lanes.leave(lane));
      done(refusal);
    };
    // pg-pool would hand over the same client a tick later, which only a listener could tell.
    const isFree = pool._pendingQueue.length === 0 && !pool.ending && pool.listenerCount('acquire') === 0;
    const idle = isFree ? pool._idle.pop() : undefined;
    if (idle) {
      idle.client.ref();
      return pool._acquireClient(idle.client, { callback }, idle.idleListener, false);
    }
    this.checkOut(callback);
    this.watchForStalls();
  }

  private run(lane: Lane, client: Client, call: QueryCall, done: QueryCallback): void {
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
  }

  /** A guess, which only decides what the statement queues behind. */
  private laneOf(request: Request): string {
    const { router } = this;
    if (this.lanes.isSerial) return ONE_CLIENT;
    const view = router.isReady ? router.defaultView() : undefined;
    if (!view) return 'the first look-up';
    try {
      const { text, values } = request;
      const reading = router.planner.statements.read(text, values);
      const guess: Guess = (request.guess = { text, values, reading, prepared: undefined, plan: undefined });
      const route = overlayRoute(request.ambient.route, request.route);
      const prepared = (guess.prepared = router.planner.guess('example' in reading ? reading.general : reading, view));
      if (!prepared) return 'a look-up';
      const plan = prepared.plan('example' in reading ? reading.values : (values ?? []), route);
      if (route === NO_ROUTE) guess.plan = plan;
      return laneName(plan, prepared.effects.need === 'replica' && route.target !== 'primary');
    } catch {
      return 'a refusal';
    }
  }

  /** Only here, never within pg-pool, which asks twice in a row whether it is full and throws if the answers differ. */
  private reviewStalls(): void {
    this.extraClients = this.lanes.stalledClients(this.pool._pendingQueue.length);
  }

  private watchForStalls(): void {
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
