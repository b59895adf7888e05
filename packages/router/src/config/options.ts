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
  /** Pools that have the same `zone` prefer it. */
  zone?: string | undefined;
  /** The most connections to it. Default: the pool's `max`. */
  max?: number | undefined;
}

/** What pgyard adds to the options of `pg.Pool`. docs/pool.md has more on each. */
export interface RoutingConfig {
  /** Servers that take reads: URLs, or options that default to the primary's. With `sharding`, the home shard's. */
  replicas?: readonly (string | ReplicaConfig)[] | undefined;
  /** The connection options name the home shard, and the map of shards is read from it. Default false. */
  sharding?: boolean | undefined;
  /** Route although there are no replicas yet, so that `addReplica` works. Default false. */
  routing?: boolean | undefined;
  /** Prepare statements that repeat, and let quick reads share connections. Default false. */
  multiplex?: boolean | undefined;
  /** Connection options by shard name, which override the pool's own: another password, say. */
  shards?: Readonly<Record<string, pg.ClientConfig>> | undefined;
  /** Which writes a read from a replica must see. Default `'read-your-writes'`. */
  consistency?: Consistency | undefined;
  /** No read is staler than this. Default 5000. */
  maxLagMs?: number | undefined;
  /** `'primary'` keeps reads there unless their route asks for a replica. Default `'replica'`. */
  readFrom?: Target | undefined;
  /** How a replica is chosen, always by the weights. Default `'least-in-flight'`. */
  balancing?: Balancing | undefined;
  /** Prefer the replicas of this zone. */
  zone?: string | undefined;
  /** Whether a read that no replica can take goes to the primary, or how many may at a time. Default true. */
  primaryFallback?: boolean | number | undefined;
  /** How long a read waits for a replica to catch up. Default 15. */
  catchUpMs?: number | undefined;
  /** Send an autocommit read to a second replica after this long, and take the first answer. Off by default. */
  hedgeAfterMs?: number | undefined;
  /** How often an autocommit read that fails is tried elsewhere. Default 3. */
  readRetries?: number | undefined;
  /** From how long a statement is reported by the `slow` event. Default 1000. */
  slowMs?: number | undefined;
  /** How often a primary is probed; replicas twice as often. Default `maxLagMs` / 5, from 50 to 500. */
  probeIntervalMs?: number | undefined;
  /** How long a server may be silent before its connections are destroyed. Default 8000. */
  nodeTimeoutMs?: number | undefined;
  /** How long a statement waits for a primary, or for a replica if it may not fall back. Default 10000. */
  nodeWaitMs?: number | undefined;
  /** How many statements may wait for one server. Default 250000. */
  maxQueue?: number | undefined;
  /** False refuses reads that need several shards, unless their route allows it. Default true. */
  scatter?: boolean | undefined;
  /** The most that one statement may gather from the shards. Default 1,000,000 rows and 128 MiB. */
  gatherLimit?: { rows?: number | undefined; bytes?: number | undefined } | undefined;
  /** Functions to trust, by name: `'local'` needs only its own shard's rows, `'home'` must run on the home shard. */
  functions?: Readonly<Record<string, 'local' | 'home'>> | undefined;
  /** `'warn'` accepts DDL with constraints that shards cannot enforce. Default `'error'`. */
  unenforcedConstraints?: 'error' | 'warn' | undefined;
}

/** The options of `pg.Pool`, and those for routing. */
export interface PoolConfig extends pg.PoolConfig, RoutingConfig {}

/** The options with their defaults filled in. */
export interface Options extends Defaulted<Omit<RoutingConfig, Optional | Converted>>, Pick<RoutingConfig, Optional> {
  readonly pg: pg.PoolConfig;
  /** How many reads may have fallen back to one primary at a time. */
  readonly fallbackLimit: number;
  readonly gatherLimit: { readonly maxRows: number; readonly maxBytes: number };
  readonly functions: ReadonlyMap<string, 'local' | 'home'>;
}

type Defaulted<T> = { readonly [Name in keyof T]-?: Exclude<T[Name], undefined> };
type Optional = 'zone' | 'hedgeAfterMs' | 'probeIntervalMs';
type Converted = 'routing' | 'primaryFallback' | 'gatherLimit' | 'functions';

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
