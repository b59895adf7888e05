import { YardError } from '@pgyard/errors';
import { canonicalKey } from '@pgyard/shard-map';

export const CONSISTENCIES = ['read-your-writes', 'strong', 'eventual'] as const;
export const TARGETS = ['primary', 'replica'] as const;

/** Which writes a read from a replica must see: the caller's own, all that were committed before it, or none. */
export type Consistency = (typeof CONSISTENCIES)[number];
export type Target = (typeof TARGETS)[number];

/** Where a statement should go. A query's own route beats a leading comment, which beats `withRoute`, then the pool. */
export interface Route {
  /** Where reads go. Writes go to the primary whatever this says. */
  readonly target?: Target | undefined;
  /** Overrides the pool's option of this name. */
  readonly consistency?: Consistency | undefined;
  /** Overrides the pool's option of this name. */
  readonly maxLagMs?: number | undefined;
  /** Declares that all the sharded rows involved are on the shard that owns this key. */
  readonly key?: string | number | bigint | Date | undefined;
  /** Runs the statement on this shard as it is. */
  readonly shard?: string | undefined;
  /** False refuses a read that needs several shards. */
  readonly scatter?: boolean | undefined;
  /** True lets a read over several shards leave out those that fail. The result names them in `missingShards`. */
  readonly partial?: boolean | undefined;
}

export const NO_ROUTE: Route = Object.freeze({});

const isBoolean = (value: unknown): boolean => typeof value === 'boolean';
const isKey = (value: unknown): boolean =>
  ['string', 'bigint'].includes(typeof value) ||
  Number.isSafeInteger(value) ||
  canonicalKey('timestamp', value) !== undefined;
const oneOf = (allowed: readonly string[]): Field => ({
  accepts: (value) => allowed.includes(value as string),
  expected: allowed.map((word) => `'${word}'`).join(' or '),
});

interface Field {
  readonly accepts: (value: unknown) => boolean;
  readonly expected: string;
}

const FIELDS = new Map<string, Field>([
  ['target', oneOf(TARGETS)],
  ['consistency', oneOf(CONSISTENCIES)],
  ['maxLagMs', { accepts: (value) => typeof value === 'number' && value >= 0, expected: 'a number, 0 or more' }],
  ['key', { accepts: isKey, expected: 'a string, a bigint, a safe integer or a Date' }],
  ['shard', { accepts: (value) => typeof value === 'string', expected: 'the name of a shard' }],
  ['scatter', { accepts: isBoolean, expected: 'true or false' }],
  ['partial', { accepts: isBoolean, expected: 'true or false' }],
]);

export function checkRoute(route: unknown): Route {
  if (route === undefined || route === null) return NO_ROUTE;
  if (typeof route !== 'object') throw invalidRoute('a route must be an object.', "write { target: 'primary' }.");
  for (const [name, value] of Object.entries(route)) {
    const field = FIELDS.get(name);
    if (!field) throw invalidRoute(`a route has no field "${name}".`, `use ${[...FIELDS.keys()].join(', ')}.`);
    if (value !== undefined && !field.accepts(value)) {
      throw invalidRoute(`the route's ${name} is not valid.`, `give ${field.expected}.`);
    }
  }
  return route;
}

export function overlayRoute(base: Route, top: Route): Route {
  if (top === NO_ROUTE) return base;
  if (base === NO_ROUTE) return top;
  const place = top.key !== undefined || top.shard !== undefined ? top : base;
  return {
    target: top.target ?? base.target,
    consistency: top.consistency ?? base.consistency,
    maxLagMs: top.maxLagMs ?? base.maxLagMs,
    key: place.key,
    shard: place.shard,
    scatter: top.scatter ?? base.scatter,
    partial: top.partial ?? base.partial,
  };
}

export function invalidRoute(message: string, hint: string): YardError {
  return new YardError('PGYARD_ROUTE_INVALID', message, hint);
}
