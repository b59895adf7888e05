import { NO_ROUTE, overlayRoute } from '@pgyard/planner';
import type pg from 'pg';
import { Listeners } from '../cluster/events/listeners';
import { optionsOf } from '../config/options';
import { PoolInternals, type ConnectCallback } from '../driver/pool-internals';
import type { QueryCallback } from '../driver/submittables';
import type { Ambient, Request } from '../session/request';
import type { AmbientStore } from './ambient';
import { readQueryCall, withCallersStack, type QueryCall } from './query-call';
import { queueName, Queues, type Queue } from './queues';
import { RoutedClient, type ClientHost } from './routed-client';
import { Router } from './router';

type Connected = ConnectCallback<RoutedClient>;
type Client = Parameters<Connected>[1];

/** How often waiting callers look whether a stalled queue has made room for them. */
const RELIEF_MS = 50;
const ONE_CLIENT = 'the one client';

/** What `connect`, `query` and `end` do in a pool that routes. */
export class RoutedPool {
  readonly router: Router;
  readonly host: ClientHost;
  private readonly queues: Queues;
  private readonly internals: PoolInternals<RoutedClient>;
  private relief: NodeJS.Timeout | undefined;

  constructor(
    private readonly pool: pg.Pool,
    private readonly ambient: AmbientStore,
    private readonly checkOut: (callback: Connected) => void,
  ) {
    const options = optionsOf(pool.options);
    const { max, connectionTimeoutMillis: timeoutMs } = pool.options;
    const report = (error: Error, client?: RoutedClient): boolean =>
      pool.listenerCount('error') > 0 && pool.emit('error', error, client);
    this.router = new Router(options, report, new Listeners(pool));
    this.queues = new Queues({ max, maxQueue: options.maxQueue, timeoutMs });

    const host: ClientHost = {
      router: this.router,
      ambient,
      unheard: (error, client) => void (report(error, client) || process.emitWarning(error)),
    };
    this.host = host;

    const Client = class extends RoutedClient {
      constructor(config: pg.PoolConfig) {
        super(host, config);
      }
    };
    this.internals = new PoolInternals(pool, Client, (client, error) => this.released(client, error));
    // As pg-pool hides the password, which these may hold too.
    for (const name of ['replicas', 'shards'])
      if (name in pool.options) Object.defineProperty(pool.options, name, { enumerable: false });
    const waitingCount = (): number => this.internals.pending + this.queues.waitingCount;
    Object.defineProperty(pool, 'waitingCount', { get: waitingCount, configurable: true });
  }

  connect(callback: Connected): void {
    const { current } = this.ambient;
    const restored: Connected = (...given) => this.ambient.restore(current, () => callback(...given));
    const reserving: Connected = (error, client, release) => {
      const reserved = error ? undefined : client.reserve();
      if (reserved) void reserved.then(() => process.nextTick(restored, error, client, release));
      else restored(error, client, release);
    };
    const checkOut = (): void => {
      this.checkOut(reserving);
      this.watchForStalls();
    };
    if (!this.isAwaitingTurns) return checkOut();
    this.queues.wait(ONE_CLIENT, {
      start: (queue) => {
        checkOut();
        process.nextTick(() => this.queues.leave(queue));
      },
      fail: (error) => restored(error, undefined as never, () => undefined),
    });
  }

  /** `connect` without a callback. */
  connecting(): Promise<Client> {
    return new this.internals.Promise<Client>((resolve, reject) =>
      this.connect((error, client) => (error ? reject(error) : resolve(client))),
    ).catch(withCallersStack);
  }

  /** With one client, `connect` must not pass the statements that were queued before it. */
  private get isAwaitingTurns(): boolean {
    return this.queues.isSerial && this.queues.waitingCount > 0;
  }

  query(config: unknown, values: unknown, callback: unknown): unknown {
    const { internals, ambient } = this;
    const { current } = ambient;
    const given = typeof values === 'function' ? values : callback;
    if (typeof given !== 'function') {
      return new internals.Promise((resolve, reject) => {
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
    this.internals.stop();
    this.queues.failAll(new Error('Cannot use a pool after calling end on the pool'));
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
    const name = this.queueOf(call.request);
    const queue = this.queues.tryEnter(name);
    if (queue) this.start(queue, call, end);
    else this.queues.wait(name, { start: (entered) => this.start(entered, call, end), fail: end });
  }

  private start(queue: Queue, call: QueryCall, done: QueryCallback): void {
    const callback: Connected = (refusal, client) => {
      if (!refusal) return this.run(queue, client, call, done);
      // Not from within `leave`, which a long queue of failures would otherwise nest too deeply.
      process.nextTick(() => this.queues.leave(queue));
      done(refusal);
    };
    if (this.internals.takeIdle(callback)) return;
    this.checkOut(callback);
    this.watchForStalls();
  }

  private run(queue: Queue, client: Client, call: QueryCall, done: QueryCallback): void {
    this.queues.gotClient(queue);
    let isOver = false;
    const finish: QueryCallback = (error, result) => {
      if (isOver) return;
      isOver = true;
      this.queues.doneWithClient(queue);
      client.release(error ?? undefined);
      this.queues.leave(queue);
      done(error, result);
    };
    if (call.request.submittable) client.submit({ ...call, callback: finish }, (error) => error && finish(error));
    else client.submit(call, finish);
  }

  /** A guess, which only decides what the statement queues behind. */
  private queueOf(request: Request): string {
    const { plans, schema, rows } = this.router;
    if (this.queues.isSerial) return ONE_CLIENT;
    const view = plans.isReady ? schema.defaultView : undefined;
    if (!view) return 'the first look-up';
    try {
      const guess = plans.read(request);
      const { reading, values } = guess;
      const route = overlayRoute(request.ambient.route, request.route);
      const prepared = (guess.prepared = plans.guess('example' in reading ? reading.general : reading, view));
      if (!prepared) return 'a look-up';
      const plan = prepared.plan('example' in reading ? reading.values : (values ?? []), route);
      if (route === NO_ROUTE) guess.plan = plan;
      return queueName(plan, prepared.effects.need === 'replica' && route.target !== 'primary', rows);
    } catch {
      return 'a refusal';
    }
  }

  private released(client: RoutedClient, error: unknown): void {
    // A client that was made while a queue was stalled is one too many afterwards.
    if (this.internals.extraClients > 0) this.reviewStalls();
    if (this.internals.room < 0) void client.end();
    else if (!error) client.rest();
  }

  /** Only here, never within pg-pool, which asks twice in a row whether it is full and throws if the answers differ. */
  private reviewStalls(): void {
    this.internals.extraClients = this.queues.stalledClients(this.internals.pending);
  }

  private watchForStalls(): void {
    if (this.relief || this.internals.pending === 0) return;
    this.relief = setTimeout(() => {
      this.relief = undefined;
      this.reviewStalls();
      this.internals.servePending();
      if (!this.pool.ending) this.watchForStalls();
    }, RELIEF_MS).unref();
  }
}
