import type { NodeMonitor } from './node-monitor';
import type { Identity } from './probes';

/** The history that a shard's nodes must share. It only moves forward. */
export interface Lineage {
  readonly systemId: string | undefined;
  readonly database: string;
  readonly timeline: number;
}

export type Election =
  | { readonly kind: 'found'; readonly primary: NodeMonitor }
  | { readonly kind: 'none' }
  | { readonly kind: 'rivals'; readonly primaries: readonly NodeMonitor[] };

/**
 * The first node defines the cluster. Until it has answered, another node does, but only one that can be a copy of it.
 */
export function lineageOf(nodes: readonly NodeMonitor[], known: Lineage | undefined): Lineage | undefined {
  const identities = nodes.map(({ identity }) => identity).filter((identity) => identity !== undefined);
  // A primary on timeline 1 was never promoted, so it was never a replica of the first node.
  const source =
    known ?? nodes[0]?.identity ?? identities.find(({ role, timeline = 1 }) => role === 'replica' || timeline > 1);
  if (!source) return undefined;
  const lineage = {
    systemId: source.systemId ?? nodes[0]?.identity?.systemId,
    database: source.database,
    timeline: known?.timeline ?? 0,
  };
  for (const identity of identities)
    if (belongs(identity, lineage)) lineage.timeline = Math.max(lineage.timeline, identity.timeline ?? 0);
  return lineage;
}

export function belongs(identity: Identity | undefined, lineage: Lineage | undefined): boolean {
  return identity !== undefined && identity.systemId === lineage?.systemId && identity.database === lineage?.database;
}

/** The primary is the node out of recovery on the newest timeline that any node has shown. */
export function electPrimary(nodes: readonly NodeMonitor[], lineage: Lineage | undefined): Election {
  const claimants = nodes.filter(
    ({ identity, liveness, isFenced }) =>
      !isFenced &&
      (liveness === 'up' || liveness === 'suspect') &&
      identity?.role === 'primary' &&
      belongs(identity, lineage) &&
      (identity.timeline ?? 0) === lineage?.timeline,
  );
  const [primary] = claimants;
  if (!primary) return { kind: 'none' };
  const oneServer = claimants.every(
    (node) =>
      node === primary ||
      (node.identity?.startedAt !== undefined && node.identity.startedAt === primary.identity?.startedAt),
  );
  return oneServer ? { kind: 'found', primary } : { kind: 'rivals', primaries: claimants };
}
