import type { Route } from '@pgyard/router';
import type { Knex } from 'knex';
import type { QueryObject } from './internals';

/** The route of all that a client sends. It is kept in the config, since Knex hands little else on to a transaction. */
const STANDING_ROUTE = Symbol('pgyard standing route');

type Config = Knex.Config & { [STANDING_ROUTE]?: Route };

export function overlay(base: Route | undefined, top: Route | undefined): Route | undefined {
  if (!base || !top) return top ?? base;
  const given: Route = Object.fromEntries(Object.entries(top).filter(([, value]) => value !== undefined));
  const moves = 'key' in given || 'shard' in given;
  return { ...base, ...(moves && { key: undefined, shard: undefined }), ...given };
}

export function withStandingRoute(config: Config, route: Route): Config {
  return { ...config, [STANDING_ROUTE]: overlay(config[STANDING_ROUTE], route) };
}

export function applyStandingRoute(config: Config, query: QueryObject): void {
  const route = config[STANDING_ROUTE];
  if (route) query.options = { ...query.options, route: overlay(route, query.options?.route) };
}
