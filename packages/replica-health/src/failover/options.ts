import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { formatPeer } from './conninfo';
import type { PeerAddress } from './conninfo';

/** One server of a shard. Its role is discovered. */
export interface FailoverNode {
  /** pg's connection options, for a superuser and straight to the server: not through a pooler. */
  readonly connection: pg.ClientConfig;
  /** Where the other nodes reach it. Default: the host and port of `connection`. */
  readonly peer?: PeerAddress | undefined;
  /** Among standbys with equal WAL the highest is promoted, and 0 never is. Default 1. */
  readonly priority?: number | undefined;
}

/** What the `fence` option is given. */
export interface FenceRequest {
  /** The name of the shard. */
  readonly shard: string;
  /** The peer address of the primary that is being replaced. */
  readonly oldPrimary: PeerAddress;
  /** The peer address of the standby that is about to be promoted. */
  readonly newPrimary: PeerAddress;
  /** Aborted after 30 s, or when this monitor has lost its lease. */
  readonly signal: AbortSignal;
}

/** How to watch one shard. Times are whole milliseconds. docs/failover.md says more. */
export interface FailoverOptions {
  /** The name of the shard, which every monitor must spell alike. */
  readonly shard: string;
  /** The primary and at least one standby, in any order. */
  readonly nodes: readonly FailoverNode[];
  /** pg's connection options for a database outside the shard, which holds the lease and the record of each step. */
  readonly witness: pg.ClientConfig;
  /** Promote even if commits may be lost, up to this many bytes of WAL. Default: promote only if none can be. */
  readonly maxLossBytes?: number | undefined;
  /** Promote even if the new primary will have fewer synchronous standbys than the old one needed. Default false. */
  readonly allowAsync?: boolean | undefined;
  /**
   * Runs before each promotion, to stop the old primary, and has 30 s. If it fails nobody is promoted, except in a
   * failover that can lose no commit. Default: none.
   */
  readonly fence?: ((request: FenceRequest) => Promise<void>) | undefined;
  /** The time between probes, in ms. Default 500. */
  readonly probeIntervalMs?: number | undefined;
  /**
   * How long a probe may take, and the primary to answer a standby, in ms. Default 750. The probes of `switchover`,
   * `failoverStatus` and `setFailoverPaused` default to 5000.
   */
  readonly probeTimeoutMs?: number | undefined;
  /** How many probes in a row the primary must miss before a failover. At least 2. Default 3. */
  readonly failedProbes?: number | undefined;
  /** How long until another monitor takes over from a dead one, in ms. Default 3000. */
  readonly leaseMs?: number | undefined;
  /** The least time between two failovers, in ms. Default 60,000. */
  readonly coolDownMs?: number | undefined;
}

/** A node of the shard. Its name is its peer address, which is the same for every monitor. */
export interface Member {
  readonly name: string;
  /** `host:port`, as this process reaches it. */
  readonly address: string;
  readonly connection: pg.ClientConfig;
  readonly peer: PeerAddress;
  readonly priority: number;
}

/** The options with their defaults filled in. */
export interface Policy extends Pick<FailoverOptions, 'shard' | 'witness' | 'maxLossBytes' | 'allowAsync' | 'fence'> {
  readonly members: readonly Member[];
  readonly probeIntervalMs: number;
  readonly probeTimeoutMs: number;
  readonly failedProbes: number;
  readonly leaseMs: number;
  readonly coolDownMs: number;
}

const DAY_MS = 86_400_000;

export function policyOf(options: FailoverOptions): Policy {
  const { shard, witness, nodes, allowAsync, fence } = options;
  if (typeof shard !== 'string' || shard === '') throw invalid('shard', 'its name');
  if (typeof witness !== 'object' || witness === null) throw invalid('witness', "pg's connection options");
  const members = Array.isArray(nodes) ? nodes.map(memberOf) : [];
  if (members.length < 2) throw invalid('nodes', 'a primary and at least one standby');
  if (new Set(members.map(({ name }) => name)).size < members.length) {
    throw invalid('nodes', 'each node once, with a peer address of its own');
  }
  return {
    ...{ shard, witness, members, allowAsync, fence },
    maxLossBytes: whole('maxLossBytes', options.maxLossBytes, 0, Number.MAX_SAFE_INTEGER),
    probeIntervalMs: whole('probeIntervalMs', options.probeIntervalMs, 10, DAY_MS) ?? 500,
    probeTimeoutMs: whole('probeTimeoutMs', options.probeTimeoutMs, 50, DAY_MS) ?? 750,
    failedProbes: whole('failedProbes', options.failedProbes, 2, 1000) ?? 3,
    leaseMs: whole('leaseMs', options.leaseMs, 200, DAY_MS) ?? 3000,
    coolDownMs: whole('coolDownMs', options.coolDownMs, 0, 30 * DAY_MS) ?? 60_000,
  };
}

export function memberOf({ connection, peer, priority }: FailoverNode): Member {
  if (typeof connection !== 'object' || connection === null) throw invalid('nodes', 'each node a connection');
  const { host, port } = new pg.Client(connection);
  return {
    name: formatPeer(peer ?? { host, port }),
    address: formatPeer({ host, port }),
    connection,
    peer: peer ?? { host, port },
    priority: whole('priority', priority, 0, Number.MAX_SAFE_INTEGER) ?? 1,
  };
}

export function whole(name: string, value: number | undefined, min: number, max: number): number | undefined {
  if (value === undefined || (Number.isInteger(value) && value >= min && value <= max)) return value;
  throw invalid(name, `a whole number from ${min} to ${max}`);
}

function invalid(name: string, expected: string): YardError {
  return new YardError('PGYARD_OPTION_INVALID', `the failover option ${name} is not valid.`, `give ${expected}.`);
}
