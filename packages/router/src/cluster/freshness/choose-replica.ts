import { setTimeout as sleep } from 'node:timers/promises';
import { TIMED_OUT, within } from '@pgyard/errors';
import { balance } from '../nodes/balance';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import { isUnattainable, type Requirement } from './requirement';

/** How much longer than `catchUpMs` a read waits if it is the probes themselves that are slow. */
const PROBE_ALLOWANCE_MS = 250;
const MIN_PROBES = 3;

const waits = new WeakMap<Node, { readonly requirement: Requirement; readonly caughtUp: Promise<boolean> }>();

export function isFresh(shard: Shard, node: Node, { since, lsn, maxLagMs }: Requirement): boolean {
  return (
    shard.monitor.freshAsOf(node.monitor) > since &&
    (node.monitor.position?.lsn ?? -1n) >= lsn &&
    shard.monitor.takesReads(node.monitor, maxLagMs)
  );
}

/** A replica that is known to be fresh enough, without asking any. */
export function knownFreshReplica(shard: Shard, requirement: Requirement, avoid: ReadonlySet<Node>): Node | undefined {
  const fresh = shard.nodes.filter((node) => isOffered(shard, node, avoid) && isFresh(shard, node, requirement));
  const { zone } = shard.options;
  if (zone === undefined || fresh.some(({ config }) => config.zone === zone)) return balance(fresh, shard.options);
  // A probe of a replica in our own zone is cheaper than a read from another.
  const mayWait = candidatesOf(shard, requirement, avoid).some(
    ({ config, isBehind }) => config.zone === zone && !isBehind,
  );
  return mayWait ? undefined : balance(fresh, shard.options);
}

/** A replica that is fresh enough, or becomes so within `catchUpMs`. */
export async function freshReplica(
  shard: Shard,
  requirement: Requirement,
  avoid: ReadonlySet<Node>,
): Promise<Node | undefined> {
  if (isUnattainable(requirement)) return undefined;
  const tried = new Set<Node>();
  for (;;) {
    const candidates = candidatesOf(shard, requirement, avoid).filter(
      (node) => isFresh(shard, node, requirement) || (!node.isBehind && !tried.has(node)),
    );
    const node = balance(candidates, shard.options);
    if (!node || isFresh(shard, node, requirement)) return node;
    tried.add(node);
    if (await catchUpWithOthers(shard, node, requirement)) return node;
  }
}

/** All the reads that follow one write wait for the same thing, so they share one wait. */
function catchUpWithOthers(shard: Shard, node: Node, requirement: Requirement): Promise<boolean> {
  const { since, lsn, maxLagMs } = requirement;
  const running = waits.get(node);
  const other = running?.requirement;
  if (running && other?.since === since && other.lsn === lsn && other.maxLagMs === maxLagMs) return running.caughtUp;
  const caughtUp = catchUp(shard, node, requirement, shard.options.catchUpMs).then((hasCaughtUp) => {
    if (waits.get(node)?.caughtUp === caughtUp) waits.delete(node);
    // A token may name a position that does not exist, which says nothing against the replica.
    if (hasCaughtUp || lsn === 0n) node.reportCatchUp(hasCaughtUp);
    return hasCaughtUp;
  });
  waits.set(node, { requirement, caughtUp });
  return caughtUp;
}

export async function catchUp(shard: Shard, node: Node, requirement: Requirement, budgetMs: number): Promise<boolean> {
  const giveUpAt = performance.now() + budgetMs + PROBE_ALLOWANCE_MS;
  const poll = async (): Promise<boolean> => {
    const sampling = shard.monitor.sample(requirement.since);
    // A replica has often replayed a commit by the time that we hear of it, so both are asked at once.
    const early = node.monitor.probe(requirement.since);
    const sample = await sampling;
    const deadline = performance.now() + budgetMs;
    if (sample && !isFresh(shard, node, requirement)) await early;
    for (let probes = 0; sample && !isFresh(shard, node, requirement); probes++) {
      const now = performance.now();
      if (now > giveUpAt || (now > deadline && probes >= MIN_PROBES)) return false;
      if (!shard.monitor.takesReads(node.monitor, requirement.maxLagMs)) return false;
      if (probes > 1) await sleep(Math.min(probes - 1, 20));
      await node.monitor.probe(probes === 0 ? sample.at : now);
    }
    return sample !== undefined;
  };
  // The client that waits keeps the process alive, and a timer that does costs more.
  const caughtUp = await within(budgetMs + PROBE_ALLOWANCE_MS, poll(), true);
  return caughtUp !== TIMED_OUT && caughtUp;
}

function candidatesOf(shard: Shard, { maxLagMs }: Requirement, avoid: ReadonlySet<Node>): Node[] {
  return shard.nodes.filter(
    (node) => isOffered(shard, node, avoid) && shard.monitor.takesReads(node.monitor, maxLagMs),
  );
}

function isOffered(shard: Shard, node: Node, avoid: ReadonlySet<Node>): boolean {
  return node !== shard.primary && !node.draining && node.config.weight > 0 && !avoid.has(node);
}
