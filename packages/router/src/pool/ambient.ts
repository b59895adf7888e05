import { AsyncLocalStorage } from 'node:async_hooks';
import { YardError } from '@pgyard/errors';
import { checkRoute, NO_ROUTE, overlayRoute } from '@pgyard/planner';
import { Scope } from '../cluster/freshness/scope';
import type { Ambient } from '../session/request';

const NOTHING: Ambient = { route: NO_ROUTE, scope: undefined };

/** Carries `withRoute` and `scope` to whatever their functions await. It costs nothing until one of them is used. */
export class AmbientStore {
  private readonly storage = new AsyncLocalStorage<Ambient | undefined>();

  get current(): Ambient {
    return this.storage.getStore() ?? NOTHING;
  }

  withRoute<T>(route: unknown, fn: () => T): T {
    const { current } = this;
    return this.storage.run({ route: overlayRoute(current.route, checkRoute(route)), scope: current.scope }, () =>
      started(fn),
    );
  }

  withScope<T>(token: unknown, fn: () => T): T {
    if (token !== undefined && token !== null && typeof token !== 'string') {
      throw new YardError('PGYARD_TOKEN_INVALID', 'a token must be a string.', 'pass what `await pool.token()` gave.');
    }
    const { route, scope } = this.current;
    return this.storage.run({ route, scope: new Scope(token ?? undefined, scope) }, () => started(fn));
  }

  /** Runs a callback among its caller's route and scope, not those of whichever statement freed a connection. */
  restore<T>(ambient: Ambient, fn: () => T): T {
    return this.storage.run(ambient === NOTHING ? undefined : ambient, fn);
  }
}

/** A query builder sends nothing until its `then` is called, which must happen before we leave. */
function started<T>(fn: () => T): T {
  const result = fn();
  const lazy = result as Partial<PromiseLike<unknown>> | null | undefined;
  if (typeof lazy?.then !== 'function' || result instanceof Promise) return result;
  return new Promise((resolve, reject) => void lazy.then?.(resolve, reject)) as T;
}
