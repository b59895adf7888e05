import { asError, TIMED_OUT, within } from '@pgyard/errors';
import type pg from 'pg';
import { MAX_TIMER_MS } from '../config/options';
import { ClientBase, ClientInternals } from '../driver/client-internals';
import { adoptSubmittable, deliver, type QueryCallback } from '../driver/submittables';
import { abandon, type Answer, type Recipient, type Request } from '../session/request';
import { liveSessions, type Session } from '../session/session';
import { StallWatch } from '../session/stall-watch';
import type { StatementTrace } from '../session/statement-trace';
import type { AmbientStore } from './ambient';
import { Inbox } from './inbox';
import { readQueryCall, withCallersStack, type QueryCall } from './query-call';
import type { Router } from './router';

/** What a client needs of its pool. */
export interface ClientHost {
  readonly router: Pick<Router, 'notifications' | 'openSession' | 'pipeline' | 'trace'>;
  readonly ambient: AmbientStore;
  /** A client that held state has been lost, and nobody was listening to it. */
  unheard(error: Error, client: RoutedClient): void;
}

interface Task {
  readonly trace: StatementTrace | undefined;
  readonly request: Request;
  /** Tells a cursor that its connection has no more to say. */
  readonly endCursor: (() => void) | undefined;
  done: QueryCallback;
  /** For query_timeout. */
  timer?: NodeJS.Timeout;
}

const MAX_NAMED_STATEMENTS = 10_000;

/** Looks like one connection, and sends each statement to the node that should have it. */
export class RoutedClient extends ClientBase {
  /** When it was last released. */
  idleSince = 0;
  readonly #internals = new ClientInternals(this);
  readonly #host: ClientHost;
  readonly #session: Session;
  readonly #inbox: Inbox;
  readonly #connectTimeoutMs: number;
  readonly #tasks: Task[] = [];
  /** Named statements may be sent again by name alone. */
  readonly #namedTexts = new Map<string, string>();
  /** Stands in for a socket in keeping the process alive, and looks for a statement that has stalled. */
  #keepAlive: NodeJS.Timeout | undefined;
  #current: Task | undefined;
  #isRunning = false;
  #isResting = false;
  #ended: Promise<void> | undefined;

  constructor(host: ClientHost, config: pg.PoolConfig) {
    super({ ...config, password: config.password, stream: undefined, ...{ connection: undefined } });
    this.#host = host;
    this.#connectTimeoutMs = config.connectionTimeoutMillis || MAX_TIMER_MS;
    this.#inbox = new Inbox(this, host.router.notifications);
    this.#session = host.router.openSession(this.#internals.types, {
      notice: (message) => this.emit('notice', message),
      notification: (message) => this.#inbox.add(message),
      broken: (error, pinned) => this.#break(error, pinned),
    });
  }

  /** That of the client's backend on the home shard, which it keeps from now until it is released. */
  get processID(): number | null {
    const { leases, home } = this.#session;
    return (this.#isResting ? leases.keptOn(home) : leases.hold(home))?.connection.processId ?? null;
  }

  /** pg's constructor sets it. */
  set processID(_pid: number | null) {}

  /** Opens nothing, but fails as pg would if no server can be reached. */
  connect(callback?: (error: Error | null, client?: this) => void): Promise<this> | undefined {
    const { home, options } = this.#session;
    const watch = new StallWatch(this.#session);
    const look = (): void => void (this.#current && !this.#current.request.submittable && watch.look());
    this.#keepAlive ??= setInterval(look, Math.min(options.nodeTimeoutMs / 2, MAX_TIMER_MS));
    const connected = within(this.#connectTimeoutMs, home.checkReachable()).then((outcome) => {
      if (outcome === TIMED_OUT) throw new Error('timeout expired');
      if (!this.#ended) liveSessions.add(this.#session);
      this.emit('connect');
      return this;
    });
    connected.catch(() => clearInterval(this.#keepAlive));
    if (!callback) return connected;
    connected.then(
      () => process.nextTick(callback, null, this),
      (error: Error) => process.nextTick(callback, error),
    );
    return undefined;
  }

  query(config: unknown, values?: unknown, callback?: unknown): unknown {
    const { ambient } = this.#host;
    const call = readQueryCall(config, values, callback, ambient.current, this.#internals.binary);
    const { request, callback: done } = call;
    if (request.submittable) return this.submit(call, () => undefined);
    if (done) {
      // Outside any promise, so that what the callback throws is an uncaught exception, as with pg.
      return this.submit(call, (error, result) =>
        process.nextTick(() => ambient.restore(request.ambient, () => done(error, result))),
      );
    }
    return new this.#internals.Promise((resolve, reject) => {
      this.submit(call, (error, result) => (error ? reject(error) : resolve(result)));
    }).catch(withCallersStack);
  }

  /** Queues a call. `done` hears of its end; a submittable is also told in its own way, and is returned. */
  submit({ request: given, callback, timeoutMs, problem, trace: begun }: QueryCall, done: QueryCallback): unknown {
    const request = given.options?.name ? this.#withNamedText(given) : given;
    const { submittable } = given;
    const trace = begun ?? this.#host.router.trace(given);
    const task: Task = {
      request: request instanceof Error ? given : request,
      done: trace?.before(done) ?? done,
      trace,
      endCursor:
        submittable &&
        adoptSubmittable(
          { isWaiting: () => given.state === 'waiting', abandon: () => abandon(given) },
          submittable,
          this.#internals.types,
          callback,
        ),
    };
    const closed = this.#internals.isEnding ? new Error('Client was closed and is not queryable') : undefined;
    const refusal = problem ?? (request instanceof Error ? request : closed);
    if (refusal) {
      process.nextTick(() => this.#finish(task, refusal));
      return submittable;
    }
    const limitMs = timeoutMs || this.#internals.queryTimeoutMs;
    if (limitMs) this.#limit(task, limitMs);
    this.#isResting = false;
    this.#tasks.push(task);
    if (!this.#isRunning) this.#runNext();
    return submittable;
  }

  getTransactionStatus(): 'I' | 'T' | 'E' {
    return this.#session.transactionStatus;
  }

  /** Asks the servers to cancel the running statement, wherever it is. One that is still waiting is never sent. */
  async cancelRunning(): Promise<void> {
    await this.#session.running.cancel();
  }

  /** As pg's `cancel`: stops that query object if it is running, and drops it if it is waiting. */
  cancelSubmitted(query: unknown): void {
    const has = (task: Task | undefined): boolean => query !== undefined && task?.request.submittable === query;
    const index = this.#tasks.findIndex(has);
    if (index >= 0) clearTimeout(this.#tasks.splice(index, 1)[0]?.timer);
    else if (has(this.#current)) this.cancelRunning().catch(() => undefined);
  }

  /** When checked out: makes sure of a connection for `processID`, which cannot wait for one. Never rejects. */
  reserve(): Promise<unknown> | undefined {
    this.#isResting = false;
    const reserved = this.#isRunning ? undefined : this.#session.leases.reserve(this.#session.home);
    // Notifications from before the checkout are not for the new user's listeners.
    return this.#inbox.isEmpty ? reserved : Promise.all([reserved, this.#inbox.delivered()]);
  }

  /** When released: gives back its connections once its queue is empty. */
  rest(): void {
    this.#isResting = true;
    if (!this.#current && this.#tasks.length === 0) this.#session.rest();
  }

  ref(): void {
    this.#keepAlive?.ref();
  }

  unref(): void {
    this.#keepAlive?.unref();
  }

  end(callback?: () => void): Promise<void> | undefined {
    this.#internals.markEnding();
    this.#ended ??= this.#close(new Error('Connection terminated'));
    if (!callback) return this.#ended;
    void this.#ended.then(() => process.nextTick(callback));
    return undefined;
  }

  async #close(reason: Error): Promise<void> {
    for (const task of this.#tasks.splice(0)) process.nextTick(() => this.#finish(task, reason));
    liveSessions.delete(this.#session);
    await this.#session.close(reason);
    if (!this.#inbox.isEmpty) await this.#inbox.delivered();
    clearInterval(this.#keepAlive);
    this.emit('end');
  }

  #runNext(): void {
    const task = (this.#current = this.#tasks.shift());
    this.#isRunning = task !== undefined;
    if (!task) {
      if (this.#isResting) this.#session.rest();
      return void this.emit('drain');
    }
    if (task.request.state === 'abandoned') return queueMicrotask(() => this.#settle(undefined, undefined));
    this.#session.trace = task.trace;
    this.#session.running.begin();
    try {
      this.#host.router.pipeline.start(this.#session, task.request, this.#settle);
    } catch (error) {
      queueMicrotask(() => this.#settle(asError(error), undefined));
    }
  }

  readonly #settle: Recipient = (error, result) => {
    const task = this.#current as Task;
    const session = this.#session;
    const { failure, cancelling } = session.endCall(error);
    this.#current = session.trace = undefined;
    task.endCursor?.();
    if (this.#inbox.isEmpty) return this.#answer(task, failure, result, cancelling);
    // The server has answered in time.
    clearTimeout(task.timer);
    this.#inbox.afterHeld(() => this.#answer(task, failure, result, cancelling));
  };

  #answer(task: Task, failure: Error | undefined, result: Answer, cancelling: Promise<unknown> | undefined): void {
    try {
      this.#finish(task, failure, result);
    } finally {
      if (cancelling) void cancelling.then(() => this.#runNext());
      else this.#runNext();
    }
  }

  #finish({ request, done }: Task, error: Error | undefined, result?: pg.QueryResult): void {
    const { submittable, state } = request;
    if (submittable && state === 'waiting') {
      process.nextTick(() => {
        if (error) submittable.handleError(error, this.connection);
        else if (result) deliver(submittable, result, this.connection);
      });
    }
    done(error ?? null, result);
  }

  /** As with pg, the caller stops waiting but a statement that has been sent runs on. */
  #limit(task: Task, limitMs: number): void {
    const { request, done } = task;
    task.timer = setTimeout(() => {
      const error = new Error('Query read timeout');
      if (request.state === 'submitted') request.submittable?.handleError(error, this.connection);
      this.#finish(task, error);
      abandon(request);
      task.done = () => undefined;
    }, limitMs);
    task.done = (error, result) => {
      clearTimeout(task.timer);
      done(error, result);
    };
  }

  #withNamedText(request: Request): Request | Error {
    const name = request.options?.name ?? '';
    const known = this.#namedTexts.get(name);
    if (request.text === '') return known === undefined ? request : { ...request, text: known };
    if (known === undefined && this.#namedTexts.size < MAX_NAMED_STATEMENTS) this.#namedTexts.set(name, request.text);
    if (known === undefined || known === request.text) return request;
    return new Error(`Prepared statements must be unique - '${name}' was used for a different statement`);
  }

  #break(error: Error, pinned: boolean): void {
    this.#internals.markBroken();
    const report = (): void => {
      // pg would throw here if nobody listens, and take the process down.
      if (this.listenerCount('error') > 0) this.emit('error', error);
      else if (pinned) this.#host.unheard(error, this);
      this.#ended ??= this.#close(error);
    };
    // A user stops listening at the error. An idle client must leave the pool before someone takes it.
    if (this.#isResting || this.#inbox.isEmpty) process.nextTick(report);
    else this.#inbox.afterHeld(() => this.#internals.isEnding || report());
  }
}
