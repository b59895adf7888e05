import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { canRelax, crossingChanges } from '@pgyard/shard-map/internal';

/** Within a transaction: the foreign keys whose triggers on this shard are not as the map wants, and `init` can mend. */
export async function crossingFaults(
  primary: AdminConnection,
  map: ShardMap,
  shard: ShardName,
): Promise<[message: string, hint: string][]> {
  const changes = await crossingChanges(primary, map, shard);
  if (changes.length === 0 || !(await canRelax(primary))) return [];
  return changes.flatMap(({ kind, key }): [string, string][] => {
    if (!key) return [];
    const problem =
      kind === 'relax'
        ? `crosses shards, but lacks the triggers for that on shard ${shard}`
        : `no longer crosses shards, but shard ${shard} does not check it`;
    return [[`the foreign key "${key.name}" of ${key.child.sql} ${problem}.`, 'run "pgyard init" again.']];
  });
}
