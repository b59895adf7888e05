import { TIMED_OUT, within } from '@pgyard/errors';
import { setTimeout as sleep } from 'node:timers/promises';
import { balance } from '../nodes/balance';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import { isBeyondReach } from './requirement';
import type { Requirement } from './requirement';

/** How much longer than `catchUpMs` a read waits if it is the probes themselves that are slow. */
const PROBE_ALLOWANCE_MS = 250;
const MIN_PROBES = 3;

export function isFresh(shard: Shard, node: Node, { since, lsn, maxLagMs }: Requirement): boolean {
  return (
    shard.monitor.freshAsOf(node.monitor) > since &&
    (node.monitor.position?.lsn ?? -1n) >= lsn &&
    shard.monitor.takesReads(node.monitor, maxLagMs)
  );
}

/** A replica that is known to be fresh enough, without asking any. */
export function knownFreshReplica(shard: Shard, requirement: Requirement, avoid: ReadonlySet<Node>): Node | undefined {
  const candidates = candidatesOf(shard, requirement, avoid);
  const fresh = candidates.filter((node) => isFresh(shard, node, requirement));
  const { zone } = shard.options;
  const isLocal = (node: Node): boolean => zone !== undefined && node.config.zone === zone;
  // A probe of a replica in our own zone is cheaper than a read from another.
  if (!fresh.some(isLocal) && candidates.some((node) => isLocal(node) && !node.isBehind)) return undefined;
  return balance(fresh, shard.options);
}

/** A replica that is fresh enough, or becomes so within `catchUpMs`. */
export async function freshReplica(
  shard: Shard,
  requirement: Requirement,
  avoid: ReadonlySet<Node>,
): Promise<Node | undefined> {
  if (isBeyondReach(requirement)) return undefined;
  const tried = new Set<Node>();
  for (;;) {
    const candidates = candidatesOf(shard, requirement, avoid).filter(
      (node) => isFresh(shard, node, requirement) || (!node.isBehind && !tried.has(node)),
    );
    const node = balance(candidates, shard.options);
    if (!node || isFresh(shard, node, requirement)) return node;
    tried.add(node);
    const caughtUp = await catchUp(shard, node, requirement, shard.options.catchUpMs);
    // A token may name a position that does not exist, which says nothing against the replica.
    if (caughtUp || requirement.lsn === 0n) node.reportCatchUp(caughtUp);
    if (caughtUp) return node;
  }
}

export async function catchUp(shard: Shard, node: Node, requirement: Requirement, budgetMs: number): Promise<boolean> {
  const giveUpAt = performance.now() + budgetMs + PROBE_ALLOWANCE_MS;
  const poll = async (): Promise<boolean> => {
    const sample = await shard.monitor.sample(requirement.since);
    const deadline = performance.now() + budgetMs;
    for (let probes = 0; sample && !isFresh(shard, node, requirement); probes++) {
      const now = performance.now();
      if (now > giveUpAt || (now > deadline && probes >= MIN_PROBES)) return false;
      if (!shard.monitor.takesReads(node.monitor, requirement.maxLagMs)) return false;
      if (probes > 1) await sleep(Math.min(probes - 1, 20));
      await node.monitor.probe(probes === 0 ? sample.at : now);
    }
    return sample !== undefined;
  };
  const caughtUp = await within(budgetMs + PROBE_ALLOWANCE_MS, poll());
  return caughtUp !== TIMED_OUT && caughtUp;
}

function candidatesOf(shard: Shard, { maxLagMs }: Requirement, avoid: ReadonlySet<Node>): Node[] {
  return shard.nodes.filter(
    (node) =>
      !node.draining && node.config.weight > 0 && !avoid.has(node) && shard.monitor.takesReads(node.monitor, maxLagMs),
  );
}
