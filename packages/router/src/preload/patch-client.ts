import { isDirect, YardError } from '@pgyard/errors';
import pg from 'pg';
import type { ClientClass, Method } from '../driver/client-classes';
import { clientOptionsOf, hasBegunConnecting, type ClientOptions } from '../driver/client-options';
import { ClientLink } from './client-link';
import type { SharedRouters } from './shared-routers';

const links = new WeakMap<object, ClientLink>();

/**
 * Replaces the methods of pg's class rather than the class. So subclasses, `instanceof`, pg-pool and every reference
 * that was taken earlier need nothing more.
 */
export function patchClient(
  { prototype, isNative, defaults, DatabaseError }: ClientClass,
  routers: SharedRouters,
): void {
  if (DatabaseError && DatabaseError !== pg.DatabaseError) acceptOurErrors(DatabaseError);
  const own = Object.fromEntries(['connect', 'query', 'end'].map((name) => [name, prototype[name]])) as Record<
    'connect' | 'query' | 'end',
    Method
  >;
  const linkOf = (client: object): ClientLink => {
    const link =
      links.get(client) ??
      new ClientLink(client as pg.Client, {
        connect: own.connect.bind(client),
        query: own.query.bind(client),
        end: own.end.bind(client),
      });
    links.set(client, link);
    return link;
  };
  const replace = (
    name: string,
    method: (client: object, args: unknown[], original: () => unknown) => unknown,
  ): void => {
    const original = prototype[name];
    if (!original) return;
    prototype[name] = function (...args) {
      return isDirect(this) ? original.apply(this, args) : method(this, args, () => original.apply(this, args));
    };
  };

  replace('connect', (client, [callback]) => {
    const connected = linkOf(client).connect(routers, () => routableOptions(client, isNative, defaults));
    return answer(
      connected.then(() => client),
      callback,
    );
  });
  const isEarly = (client: object): boolean => !links.has(client) && hasBegunConnecting(client);
  replace('query', (client, args) => {
    if (isEarly(client)) throw cannotRoute('connected before it was loaded', 'load it first, with node -r.');
    return linkOf(client).query(args);
  });
  replace('end', (client, [callback], original) =>
    isEarly(client) ? original() : answer(linkOf(client).end(), callback),
  );
  for (const name of ['ref', 'unref', 'getTransactionStatus'] as const) {
    replace(name, (client, _args, original) => {
      const routed = links.get(client)?.routed;
      return routed ? routed[name]() : original();
    });
  }
  replace('cancel', (_client, [target, query], original) => {
    const routed = links.get(target as object)?.routed;
    return routed ? routed.cancelSubmitted(query) : original();
  });
}

/** A routed client's errors come from pgyard's copy of pg, and the application tests them against its own. */
function acceptOurErrors(DatabaseError: object): void {
  function hasInstance(this: object, error: unknown): boolean {
    const isOwn = Function.prototype[Symbol.hasInstance].call(this, error);
    return isOwn || (this === DatabaseError && error instanceof pg.DatabaseError);
  }
  Object.defineProperty(DatabaseError, Symbol.hasInstance, { value: hasInstance, configurable: true });
}

/** Through the callback if there is one, outside any promise, so that what it throws is uncaught as with pg. */
function answer(outcome: Promise<unknown>, callback: unknown): Promise<unknown> | undefined {
  if (typeof callback !== 'function') return outcome;
  outcome.then(
    (value) => (value ? process.nextTick(callback, null, value) : process.nextTick(callback)),
    (error: unknown) => process.nextTick(callback, error),
  );
  return undefined;
}

function routableOptions(client: object, isNative: boolean, defaults: ClientClass['defaults']): ClientOptions {
  if (isNative) throw cannotRoute('uses pg-native', "turn the library's native option off.");
  const options = clientOptionsOf(client as pg.Client);
  if (options.hasOwnSocket) throw cannotRoute('has a stream of its own', 'connect by host and port.');
  if (Boolean(defaults.parseInputDatesAsUTC) !== Boolean(pg.defaults.parseInputDatesAsUTC))
    throw cannotRoute('is of a second copy of pg, with another parseInputDatesAsUTC', 'install one copy of pg.');
  return options;
}

function cannotRoute(why: string, hint: string): YardError {
  return new YardError('PGYARD_OPTION_INVALID', `pgyard/register cannot route a client that ${why}.`, hint);
}
