import { canRelax, crossingChanges } from '@pgyard/shard-map/internal';
import type { DdlRun } from './ddl-run';
import type { Site } from './site';

/**
 * Once a statement has run: leaves to the routers the foreign keys of its tables that cross shards now, and takes back
 * those that no longer do. Undefined stands for all tables.
 */
export async function followForeignKeys(
  { plan: { map } }: DdlRun,
  sites: readonly Site[],
  tables: readonly string[] | undefined,
): Promise<void> {
  if (map.shards.length < 2) return;
  for (const { db, shard } of sites) {
    for (const change of await crossingChanges(db, map, shard)) {
      const { kind, key } = change;
      const isConcerned = !key || !tables || tables.includes(key.child.name) || tables.includes(key.parent.name);
      // The statement has been refused, or warned of, if a key cannot be relaxed.
      if (kind !== 'relax' || (isConcerned && (await canRelax(db)))) await change.apply(db);
    }
  }
}
