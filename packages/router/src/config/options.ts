import { YardError } from '@pgyard/errors';
import { CONSISTENCIES, TARGETS, type Consistency, type Target } from '@pgyard/planner';
import type pg from 'pg';

const BALANCINGS = ['least-in-flight', 'round-robin', 'latency'] as const;
export type Balancing = (typeof BALANCINGS)[number];

/** What is left out is inherited from the primary's options. */
export interface ReplicaConfig extends pg.ClientConfig {
  /** Default: `host:port`. */
  name?: string | undefined;
  /** Its share of reads relative to the others. Default 1. */
  weight?: number | undefined;
  zone?: string | undefined;
  /** The most connections to it. Default: the pool's `max`. */
  max?: number | undefined;
}

/** Each option is described in docs/pool.md. */
export interface RoutingConfig {
  replicas?: readonly (string | ReplicaConfig)[] | undefined;
  sharding?: boolean | undefined;
  routing?: boolean | undefined;
  multiplex?: boolean | undefined;
  shards?: Readonly<Record<string, pg.ClientConfig>> | undefined;
  consistency?: Consistency | undefined;
  maxLagMs?: number | undefined;
  readFrom?: Target | undefined;
  balancing?: Balancing | undefined;
  zone?: string | undefined;
  primaryFallback?: boolean | number | undefined;
  catchUpMs?: number | undefined;
  hedgeAfterMs?: number | undefined;
  readRetries?: number | undefined;
  slowMs?: number | undefined;
  probeIntervalMs?: number | undefined;
  nodeTimeoutMs?: number | undefined;
  nodeWaitMs?: number | undefined;
  maxQueue?: number | undefined;
  scatter?: boolean | undefined;
  gatherLimit?: { rows?: number | undefined; bytes?: number | undefined } | undefined;
  functions?: Readonly<Record<string, 'local' | 'home'>> | undefined;
  unenforcedConstraints?: 'error' | 'warn' | undefined;
}

export interface PoolConfig extends pg.PoolConfig, RoutingConfig {}

/** The options with their defaults filled in. */
export interface Options {
  readonly pg: pg.PoolConfig;
  readonly replicas: readonly (string | ReplicaConfig)[];
  readonly sharding: boolean;
  readonly multiplex: boolean;
  readonly shards: Readonly<Record<string, pg.ClientConfig>>;
  readonly consistency: Consistency;
  readonly maxLagMs: number;
  readonly readFrom: Target;
  readonly balancing: Balancing;
  readonly zone: string | undefined;
  /** How many reads may have fallen back to one primary at a time. */
  readonly fallbackLimit: number;
  readonly catchUpMs: number;
  readonly hedgeAfterMs: number | undefined;
  readonly readRetries: number;
  readonly slowMs: number;
  readonly probeIntervalMs: number | undefined;
  readonly nodeTimeoutMs: number;
  readonly nodeWaitMs: number;
  readonly maxQueue: number;
  readonly scatter: boolean;
  readonly gatherLimit: { readonly maxRows: number; readonly maxBytes: number };
  readonly functions: ReadonlyMap<string, 'local' | 'home'>;
  readonly unenforcedConstraints: 'error' | 'warn';
}

/** Node's timers overflow past this. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export function optionsOf(config: PoolConfig): Options {
  const { replicas = [], primaryFallback = true, functions = {} } = config;
  if (!Array.isArray(replicas)) throw invalidOption('replicas', 'an array of URLs or of connection options');
  const fallback = typeof primaryFallback === 'boolean' ? (primaryFallback ? Infinity : 0) : primaryFallback;
  return {
    pg: config,
    replicas,
    sharding: choice('sharding', config.sharding, [true, false]) ?? false,
    multiplex: choice('multiplex', config.multiplex, [true, false]) ?? false,
    shards: config.shards ?? {},
    consistency: choice('consistency', config.consistency, CONSISTENCIES) ?? 'read-your-writes',
    maxLagMs: amount('maxLagMs', config.maxLagMs, 0) ?? 5000,
    readFrom: choice('readFrom', config.readFrom, TARGETS) ?? 'replica',
    balancing: choice('balancing', config.balancing, BALANCINGS) ?? 'least-in-flight',
    zone: config.zone,
    fallbackLimit: amount('primaryFallback', fallback, 0) ?? Infinity,
    catchUpMs: amount('catchUpMs', config.catchUpMs, 0, MAX_TIMER_MS) ?? 15,
    hedgeAfterMs: amount('hedgeAfterMs', config.hedgeAfterMs, 0, MAX_TIMER_MS),
    slowMs: amount('slowMs', config.slowMs, 0) ?? 1000,
    readRetries: amount('readRetries', config.readRetries, 0, 100) ?? 3,
    probeIntervalMs: amount('probeIntervalMs', config.probeIntervalMs, 1, MAX_TIMER_MS),
    nodeTimeoutMs: amount('nodeTimeoutMs', config.nodeTimeoutMs, 1, MAX_TIMER_MS) ?? 8000,
    nodeWaitMs: amount('nodeWaitMs', config.nodeWaitMs, 0, MAX_TIMER_MS) ?? 10_000,
    maxQueue: amount('maxQueue', config.maxQueue, 0) ?? 250_000,
    scatter: choice('scatter', config.scatter, [true, false]) ?? true,
    gatherLimit: {
      maxRows: amount('gatherLimit.rows', config.gatherLimit?.rows, 0) ?? 1_000_000,
      maxBytes: amount('gatherLimit.bytes', config.gatherLimit?.bytes, 0) ?? 128 * 1024 * 1024,
    },
    unenforcedConstraints:
      choice('unenforcedConstraints', config.unenforcedConstraints, ['error', 'warn'] as const) ?? 'error',
    functions: new Map(
      Object.entries(functions).map(([name, place]) => [
        name,
        choice(`functions.${name}`, place, ['local', 'home'] as const) ?? 'local',
      ]),
    ),
  };
}

function choice<T>(name: string, value: T | undefined, allowed: readonly T[]): T | undefined {
  if (value === undefined || allowed.includes(value)) return value;
  throw invalidOption(name, allowed.map((one) => JSON.stringify(one)).join(' or '));
}

export function amount(name: string, value: unknown, min: number, max = Infinity): number | undefined {
  if (value === undefined || (typeof value === 'number' && value >= min && value <= max)) return value;
  throw invalidOption(name, max === Infinity ? `a number, ${min} or more` : `a number from ${min} to ${max}`);
}

/** The value stays out of the message, since it may hold a password. */
export function invalidOption(name: string, expected: string): YardError {
  return new YardError('PGYARD_OPTION_INVALID', `the pool option ${name} is not valid.`, `give ${expected}.`);
}
