import type { Queryable } from '../catalog/catalog';
import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { catchNotifications } from './catch-notifications';
import { installTriggers } from './install-triggers';
import { sliceSequences } from './slice-sequences';

/**
 * Brings a shard's triggers, sequences and notifying functions in line with the map, after its schema or the map has changed. Resolves to
 * the tables that this role was not allowed to change. `names` limits it to the relations of those names.
 */
export async function installTriggersAndSequences(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  names?: readonly string[],
): Promise<string[]> {
  await sliceSequences(db, map, shard, names);
  if (!names) await catchNotifications(db, map, shard);
  return installTriggers(db, map, shard, names);
}
