import type { Consistency, Route } from '@pgyard/router';
import { knex } from 'knex';
import { Raw } from './internals';
import type { QueryObject } from './internals';
import { overlay } from './routes';

interface Builder {
  _options?: NonNullable<QueryObject['options']>[];
  options(options: QueryObject['options']): Builder;
}

/** Knex copies a builder's options to its clones and passes them to `query`, where pg itself ignores a route. */
function routed(builder: Builder, route: Route): Builder {
  const earlier = builder._options?.findLast((options) => options.route)?.route;
  return builder.options({ route: overlay(earlier, route) });
}

const METHODS = {
  onPrimary(this: Builder): Builder {
    return routed(this, { target: 'primary' });
  },
  onReplica(this: Builder): Builder {
    return routed(this, { target: 'replica' });
  },
  consistency(this: Builder, consistency: Consistency, options?: Pick<Route, 'maxLagMs'>): Builder {
    return routed(this, { consistency: required(consistency), maxLagMs: options?.maxLagMs });
  },
  shardKey(this: Builder, key: Route['key']): Builder {
    return routed(this, { key: required(key) });
  },
};

/** Turns a missing argument into null, which the router refuses. It would take undefined for "no preference". */
function required<T>(value: T): T {
  return value ?? (null as T);
}

/** Adds the methods to every Knex instance, as the types do, so that the same code runs with `client: 'pg'`. */
export function addRouteMethods(): void {
  // Knex refuses to be extended twice, which a second copy of this module would do.
  if ('shardKey' in Raw.prototype) return;
  for (const [name, method] of Object.entries(METHODS)) knex.QueryBuilder.extend(name, method as never);
  Object.assign(Raw.prototype, METHODS);
}
