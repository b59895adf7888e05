import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

import type { Cluster } from '../cluster/cluster';
import { writeMinimumMapVersion } from '../fence/minimum-map-version';
import { runCommand } from './run-command';
import type { MoveOptions, MoveReport } from '../options';
import { draining } from '../plan/proposals';
import { isOutage, type MoverConnection } from '../cluster/mover-connection';

// A gid is pgyard:<cluster>:<coordinator>:<transaction>:<shard>. A live router is still finishing one under 1 s old.
const IN_DOUBT_SQL = `SELECT gid FROM pg_prepared_xacts WHERE database = current_database() AND gid LIKE 'pgyard:%'
  AND (split_part(gid, ':', 3) = $1 OR $2 AND prepared < now() - interval '1 s') LIMIT 1`;

/** Takes a shard that owns nothing out of the map. Its database is left as it is. */
export function removeShard(name: ShardName, options: MoveOptions): Promise<MoveReport> {
  return runCommand(options, {
    async propose(cluster, _estimator, findings) {
      const { map } = cluster;
      cluster.definition(name);
      if (name === map.home) {
        throw new YardError(
          'PGYARD_SHARD_IN_USE',
          `"${name}" is the home shard.`,
          'it can be drained, but not removed.',
        );
      }
      const others = map.shards.filter((shard) => shard.name !== name);
      const drained = map.next({
        shards: map.shards.map((shard) => ({ ...shard, weight: shard.name === name ? 0 : 1 })),
      });
      if (draining(drained, name).length > 0) {
        throw new YardError(
          'PGYARD_SHARD_IN_USE',
          `shard "${name}" still owns keys.`,
          `run "pgyard shard drain ${name}" first.`,
        );
      }
      const leaving = await primaryIfUp(cluster, name);
      if (!leaving) findings.warn(`shard ${name} does not answer. Keep it stopped until every router has the new map.`);
      for (const shard of others) await checkDecided(await cluster.primary(shard.name), name, false);
      if (leaving) await checkDecided(leaving, name, true);
      return {
        batches: [],
        changes: [`remove shard ${name} from the map`],
        shards: others,
        // Its reference tables go stale from now on, so a router that still has it in its map must not read them.
        finish: async () => void (leaving && (await writeMinimumMapVersion(leaving, cluster.map))),
      };
    },
  });
}

async function primaryIfUp(cluster: Cluster, name: ShardName): Promise<MoverConnection | undefined> {
  try {
    return await cluster.primary(name);
  } catch (error) {
    if (isOutage(error)) return undefined;
    throw error;
  }
}

async function checkDecided(server: MoverConnection, leaving: ShardName, isLeaving: boolean): Promise<void> {
  const [open] = await server.rows<{ gid: string }>(IN_DOUBT_SQL, [leaving, isLeaving]);
  if (!open) return;
  throw new YardError(
    'PGYARD_SHARD_IN_USE',
    `the commit ${open.gid} on ${server.label} is unfinished, and needs shard "${leaving}".`,
    'run "pgyard recover", then this command again.',
  );
}
