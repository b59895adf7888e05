import { asError, direct } from '@pgyard/errors';
import type pg from 'pg';
import { MAX_TIMER_MS } from '../config/options';
import { ClientInternals } from '../driver/client-internals';
import type { ClientOptions } from '../driver/client-options';
import type { Submittable } from '../driver/submittables';
import { AmbientStore } from '../pool/ambient';
import { RoutedClient } from '../pool/routed-client';
import type { RouterUse, SharedRouters } from './shared-routers';

/** A call of `query` from before it was known where the client leads. */
interface HeldQuery {
  send(): void;
  fail(error: Error): void;
}

type State =
  | { readonly kind: 'new' }
  | { readonly kind: 'connecting'; readonly settled: Promise<unknown> }
  | { readonly kind: 'routed'; readonly routed: RoutedClient }
  | { readonly kind: 'direct' }
  | { readonly kind: 'closed' };

/** pg's own methods, bound to the client. They pass by whatever has wrapped or overridden ours, which has run already. */
export interface OwnMethods {
  connect(callback: (error?: Error | null) => void): unknown;
  query(...args: unknown[]): unknown;
  end(callback: () => void): unknown;
}

const FORWARDED_EVENTS = ['notice', 'notification', 'drain', 'end'];
const ambient = new AmbientStore();
const nothing = (): void => undefined;

/** Leads one of the application's own `pg.Client`s to a routed client, or for another database back to pg. */
export class ClientLink {
  private state: State = { kind: 'new' };
  private readonly held: HeldQuery[] = [];
  private readonly internals: ClientInternals;

  constructor(
    private readonly client: pg.Client,
    private readonly own: OwnMethods,
  ) {
    this.internals = new ClientInternals(client);
  }

  get routed(): RoutedClient | undefined {
    return this.state.kind === 'routed' ? this.state.routed : undefined;
  }

  async connect(routers: SharedRouters, readOptions: () => ClientOptions): Promise<void> {
    if (this.state.kind !== 'new') throw new Error('Client has already been connected. You cannot reuse a client.');
    // A router's sockets do not keep the process alive.
    const keepAlive = setInterval(nothing, MAX_TIMER_MS);
    const opened = this.open(routers, readOptions).finally(() => clearInterval(keepAlive));
    const settled = opened.catch((error: unknown) => {
      if (this.state.kind !== 'direct') this.state = { kind: 'closed' };
      for (const query of this.held.splice(0)) query.fail(asError(error));
    });
    this.state = { kind: 'connecting', settled };
    await settled;
    await opened;
  }

  query(args: unknown[]): unknown {
    const { state } = this;
    if (state.kind === 'routed') return state.routed.query(args[0], args[1], args[2]);
    if (state.kind === 'direct' || args[0] === null || args[0] === undefined) return this.own.query(...args);
    const config = args[0] as Partial<Submittable> & { callback?: unknown };
    const callback = [args[2], args[1], config.callback].find((one) => typeof one === 'function');
    const send = (): unknown => this.query(args);
    if (typeof config.submit === 'function') {
      const fail = (error: Error): void => {
        config.callback ??= callback;
        config.handleError?.(error, this.client.connection);
      };
      this.hold({ send, fail });
      return config;
    }
    if (callback) return this.hold({ send, fail: callback as HeldQuery['fail'] });
    return new Promise((resolve, fail) => this.hold({ send: () => resolve(send()), fail }));
  }

  async end(): Promise<void> {
    if (this.state.kind !== 'direct') this.internals.markEnding();
    for (const query of this.held.splice(0)) process.nextTick(() => query.fail(new Error('Connection terminated')));
    if (this.state.kind === 'connecting') await this.state.settled;
    const { state } = this;
    if (state.kind === 'routed') return state.routed.end();
    if (state.kind === 'direct') return new Promise((resolve) => this.own.end(resolve));
    this.state = { kind: 'closed' };
  }

  private hold(query: HeldQuery): void {
    if (this.state.kind !== 'closed' && !this.internals.isEnding) this.held.push(query);
    else process.nextTick(() => query.fail(new Error('Client was closed and is not queryable')));
  }

  private async open(routers: SharedRouters, readOptions: () => ClientOptions): Promise<void> {
    const options = readOptions();
    const use = await routers.use(options);
    if (use) return this.openRouted(use, options);
    if (this.internals.isEnding) throw new Error('Connection terminated');
    this.state = { kind: 'direct' };
    direct(this.client);
    await new Promise<void>((resolve, reject) => {
      this.own.connect((error) => (error ? reject(error) : resolve()));
      this.sendHeld();
    });
  }

  private async openRouted(use: RouterUse, { connection, own }: ClientOptions): Promise<void> {
    const { client } = this;
    const routed = new RoutedClient({ router: use.router, ambient, unheard: nothing }, { ...connection, ...own });
    routed.once('end', () => use.release());
    try {
      await routed.connect();
      await routed.reserve();
      if (this.internals.isEnding) throw new Error('Connection terminated');
    } catch (error) {
      await routed.end();
      throw error;
    }
    Object.defineProperty(client, 'processID', { get: () => routed.processID, configurable: true });
    // Reading it keeps the backend, so that pg_backend_pid() stays the same for as long as the client lasts.
    void routed.processID;
    for (const name of FORWARDED_EVENTS) routed.on(name as 'end', (...args: unknown[]) => client.emit(name, ...args));
    routed.on('error', (error) => {
      this.internals.markBroken();
      if (client.listenerCount('error') > 0) client.emit('error', error);
      else process.emitWarning(error);
    });
    this.state = { kind: 'routed', routed };
    this.sendHeld();
    client.emit('connect');
  }

  private sendHeld(): void {
    for (const query of this.held.splice(0)) {
      try {
        query.send();
      } catch (error) {
        query.fail(asError(error));
      }
    }
  }
}
