import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { formatPeer } from './conninfo';
import type { PeerAddress } from './conninfo';

export interface FailoverNode {
  /** A superuser, straight to the server: not through a pooler. */
  readonly connection: pg.ClientConfig;
  /** Where the other nodes reach it. Default: the host and port of `connection`. */
  readonly peer?: PeerAddress | undefined;
  /** Among standbys with equal WAL the highest is promoted, and 0 never is. Default 1. */
  readonly priority?: number | undefined;
}

export interface FenceRequest {
  readonly shard: string;
  readonly oldPrimary: PeerAddress;
  readonly newPrimary: PeerAddress;
  /** Aborted when time is up, or when this monitor has lost its lease. */
  readonly signal: AbortSignal;
}

/** Each option is described in docs/failover.md. */
export interface FailoverOptions {
  readonly shard: string;
  readonly nodes: readonly FailoverNode[];
  readonly witness: pg.ClientConfig;
  readonly maxLossBytes?: number | undefined;
  readonly allowAsync?: boolean | undefined;
  readonly fence?: ((request: FenceRequest) => Promise<void>) | undefined;
  readonly probeIntervalMs?: number | undefined;
  readonly probeTimeoutMs?: number | undefined;
  readonly failedProbes?: number | undefined;
  readonly leaseMs?: number | undefined;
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
