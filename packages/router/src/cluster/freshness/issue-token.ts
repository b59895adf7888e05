import type { ShardName } from '@pgyard/shard-map';
import type { Shard } from '../nodes/shard';
import { demandOf } from './requirement';
import type { Scope } from './scope';
import { digest, encodeToken, tokenEntry } from './token';
import type { WriteMarks } from './write-marks';

/** Past this the token says only that the shard was written, which is as safe and costs its reader one probe. */
const MARK_TIMEOUT_MS = 1000;

/** A token for all that a scope has written or been told of, or without a scope all that the pool has written. */
export async function issueToken(
  shards: ReadonlyMap<ShardName, Shard>,
  poolWrites: WriteMarks,
  scope: Scope | undefined,
): Promise<string> {
  const entries = [...shards.values()].map(async (shard) => {
    await shard.monitor.settled;
    let after = scope ? scope.lastWrite(shard.name) : poolWrites.of(shard.name);
    // A position of our own from after a token's arrival covers it, and does not pass on a forged one.
    for (let outer = scope; outer; outer = outer.parent) {
      if (demandOf(outer.inherited, shard, shards) !== 0n) after = Math.max(after, outer.startedAt);
    }
    if (after === -Infinity) return [];
    return [tokenEntry(digest(shard.name), await shard.monitor.mark(after, MARK_TIMEOUT_MS))];
  });
  return encodeToken((await Promise.all(entries)).flat());
}
