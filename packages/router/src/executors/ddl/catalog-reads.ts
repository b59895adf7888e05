import type { ShardName } from '@pgyard/shard-map';
import type { Attempt } from '../attempt/attempt';

/** By shard, then by query. */
const reads = new WeakMap<Attempt, Map<ShardName, Map<string, unknown[]>>>();

/**
 * The checks around one statement ask a shard's catalogs the same things many times, and in a large schema that is most
 * of the statement's time. During `work` an answer is kept until anything else is sent to that shard.
 */
export async function withCatalogReadsKept<T>(attempt: Attempt, work: () => Promise<T>): Promise<T> {
  reads.set(attempt, new Map());
  try {
    return await work();
  } finally {
    reads.delete(attempt);
  }
}

export async function recallRead(
  attempt: Attempt,
  shard: ShardName,
  key: string,
  read: () => Promise<unknown[]>,
): Promise<unknown[]> {
  const kept = reads.get(attempt)?.get(shard) ?? new Map<string, unknown[]>();
  reads.get(attempt)?.set(shard, kept);
  const rows = kept.get(key) ?? (await read());
  kept.set(key, rows);
  return rows;
}

export function forgetReads(attempt: Attempt, shard: ShardName): void {
  reads.get(attempt)?.delete(shard);
}
