import type { Queryable, ShardMap, ShardName } from '@pgyard/shard-map';
import {
  compareDefinitions,
  readDefinitions,
  readDefinitionsVersion,
  type Difference,
} from '@pgyard/shard-map/internal';
import { queryable, withControl } from '../nodes/control';
import type { Shard } from '../nodes/shard';

/** A commit across shards that has been prepared for this long counts as unfinished. */
export const UNFINISHED_AFTER_MS = 400;

// Definitions print alike on every server. A locked table is left for the next comparison.
const BEGIN_SQL = `start transaction isolation level read committed, read only; set local search_path = pg_catalog, pg_temp;
  set local jit = off; set local lock_timeout = 100; set local statement_timeout = 10000; set local TimeZone = 'UTC';
  set local DateStyle = 'ISO, YMD'; set local IntervalStyle = postgres; set local extra_float_digits = 3`;

// CREATE INDEX CONCURRENTLY holds such a lock on one shard after another. So does autovacuum, which has no role.
const ACTIVITY_SQL = `select json_build_object(
  'isChanging', exists (select from pgyard.fence where mover is not null) or exists (select from pg_prepared_xacts
    where database = current_database() and starts_with(gid, 'pgyard:') and prepared < now() - interval '${UNFINISHED_AFTER_MS} ms'),
  'busyTables', array(select relation::regclass::text from pg_locks join pg_stat_activity using (pid)
    where locktype = 'relation' and mode = 'ShareUpdateExclusiveLock' and datname = current_database() and usesysid is not null)
  )::text as found`;

interface Activity {
  /** A move, or a commit that has yet to reach every shard, may be why the shards differ. */
  readonly isChanging: boolean;
  readonly busyTables: readonly string[];
}

export interface Comparison {
  readonly differences: readonly Difference[];
  /** False if a shard gave no answer, or a difference was left out because work under way may explain it. */
  readonly isComplete: boolean;
}

/** A text that changes whenever DDL changes one of these shards. Never rejects. */
export async function schemaVersionOf(shards: readonly Shard[], map: ShardMap): Promise<string> {
  return JSON.stringify([map.version, ...(await onEach(shards, (db) => readDefinitionsVersion(db, map)))]);
}

/** Compares each shard's definitions with the home shard's. Never rejects. */
export async function compareShards(shards: readonly Shard[], map: ShardMap): Promise<Comparison> {
  const found = await onEach(shards, async (db) => {
    const [row] = (await db.query(ACTIVITY_SQL)).rows as [{ found: string }];
    return { ...(JSON.parse(row.found) as Activity), definitions: await readDefinitions(db, map) };
  });
  const home = found.get(map.home);
  if (!home) return { differences: [], isComplete: false };
  const states = [...found.values()];
  const all = [...found]
    .flatMap(([shard, { definitions }]) => compareDefinitions(map.home, home.definitions, shard, definitions))
    // Servers of different versions come with different versions of extensions.
    .filter(({ what }) => !what.startsWith('extension '));
  const busy = new Set<string | null>(states.flatMap(({ busyTables }) => busyTables));
  const differences = states.some(({ isChanging }) => isChanging) ? [] : all.filter(({ table }) => !busy.has(table));
  return { differences, isComplete: found.size === shards.length && differences.length === all.length };
}

/** A shard that fails is left out. Its health has events of its own. */
async function onEach<T>(shards: readonly Shard[], read: (db: Queryable) => Promise<T>): Promise<Map<ShardName, T>> {
  const asked = shards.map(async ({ name, primary }): Promise<[ShardName, T][]> => {
    if (primary?.monitor.liveness !== 'up') return [];
    return withControl(primary, async (connection): Promise<[ShardName, T][]> => {
      await connection.run(BEGIN_SQL);
      return [[name, await read(queryable(connection)).finally(() => connection.run('abort'))]];
    }).catch(() => []);
  });
  return new Map((await Promise.all(asked)).flat());
}
