import type { Route } from '@pgyard/planner';
import type { Lsn } from '@pgyard/replica-health/internal';
import type { ShardName } from '@pgyard/shard-map';
import { LRUCache } from 'lru-cache';
import type { Shard } from '../nodes/shard';
import type { Scope } from './scope';
import { digest, EVERY_SHARD, type TokenEntry } from './token';
import type { WriteMarks } from './write-marks';

/** How fresh a replica must be to serve one read. */
export interface Requirement {
  /** It must have every commit that was acknowledged up to this moment. */
  readonly since: number;
  /** And it must have replayed this far. */
  readonly lsn: Lsn;
  readonly maxLagMs: number;
}

export interface Reader {
  readonly route: Route;
  readonly scope: Scope | undefined;
  readonly poolWrites: WriteMarks;
  readonly clientWrites: WriteMarks;
  readonly shards: ReadonlyMap<ShardName, Shard>;
}

/** No replica ever gets there. */
const NEVER: Lsn = 1n << 64n;
const digests = new LRUCache<string, number>({ max: 10_000, memoMethod: (text) => digest(text) });

export function requirementOf(shard: Shard, reader: Reader): Requirement {
  const { route, scope } = reader;
  const now = performance.now();
  const consistency = route.consistency ?? shard.options.consistency;
  const maxLagMs = route.maxLagMs ?? shard.options.maxLagMs;
  let since = Math.max(now - maxLagMs, shard.changedAt);
  let lsn = 0n;
  if (consistency === 'strong') since = now;
  if (consistency !== 'read-your-writes') return { since, lsn, maxLagMs };

  const lastWrite = scope ? scope.lastWrite(shard.name) : reader.poolWrites.of(shard.name);
  since = Math.max(since, lastWrite, reader.clientWrites.of(shard.name));
  for (let outer = scope; outer; outer = outer.parent) {
    const demand = demandOf(outer.inherited, shard, reader.shards);
    if (demand === 'all') since = Math.max(since, outer.startedAt);
    else if (demand > lsn) lsn = demand;
  }
  return { since, lsn, maxLagMs };
}

/**
 * For a read that takes a row on this shard to mean that no other has it. The row may have left for another shard, where
 * the reader has written to it since. So the replica must have reached the reader's last write on any shard.
 */
export function requirementAcrossShards(shard: Shard, reader: Reader): Requirement {
  const own = requirementOf(shard, reader);
  let { since } = own;
  for (const other of reader.shards.values()) {
    if (other === shard) continue;
    const required = requirementOf(other, reader);
    // A position on another shard says only that the write came before the token did.
    since = Math.max(since, required.since, required.lsn > 0n ? (reader.scope?.startedAt ?? 0) : 0);
  }
  return { ...own, since };
}

/** What a token asks of a shard: a position, or `all` that was written before the token arrived. */
export function demandOf(
  entries: readonly TokenEntry[] | undefined,
  shard: Shard,
  shards: ReadonlyMap<ShardName, Shard>,
): Lsn | 'all' {
  if (!entries) return NEVER;
  if (entries.length === 0) return 0n;
  const known = new Set([EVERY_SHARD, ...[...shards.keys()].map((name) => digests.memo(name))]);
  if (entries.some((entry) => !known.has(entry.shard))) return NEVER;

  const entry = entries.find((one) => one.shard === EVERY_SHARD || one.shard === digests.memo(shard.name));
  if (!entry) return 0n;
  if (entry.timeline === 0) return 'all';
  const { systemId, timeline = 0 } = shard.monitor.lineage ?? {};
  if (systemId === undefined || entry.system !== digests.memo(systemId) || entry.timeline > timeline) return NEVER;
  // Positions on different timelines do not compare.
  return entry.timeline === timeline ? entry.lsn : 'all';
}

export function isUnattainable({ lsn }: Requirement): boolean {
  return lsn === NEVER;
}
