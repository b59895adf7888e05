import { checkKeysEverywhere, type Findings } from '@pgyard/admin';
import type { Batch, ShardMap } from '@pgyard/shard-map';
import { canRelax, crossingChanges, crossingObstacle } from '@pgyard/shard-map/internal';

import type { Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';
import { tablesMovedBy } from '../cluster/tables';
import { isLeftToRouters, readForeignKeys } from '../constraints/foreign-keys';

/**
 * Refuses batches that move rows of a crossing foreign key which routers cannot enforce. With `mustBeDone`, the key must
 * have been left to them already, on the batches' shards and the home shard.
 */
export async function checkCrossingKeys(
  cluster: Cluster,
  batches: readonly Batch[],
  findings: Findings,
  mustBeDone = false,
): Promise<void> {
  const { map } = cluster;
  const moves = batches.filter(({ cargo }) => cargo.kind !== 'references');
  if (map.format < 2 || moves.length === 0) return;
  for (const shard of new Set([map.home, ...moves.flatMap(({ from, to }) => [from, to])])) {
    const server = await cluster.primary(shard);
    await checkKeysEverywhere(await cluster.primary(map.home), server, map, findings);
    findings.stopIfRefused();
    const keys = (await readForeignKeys(server, map)).filter((key) => {
      const tables = [key.child, key.parent].flatMap(({ table }) => table ?? []);
      return isLeftToRouters(key, map) && moves.some((batch) => tablesMovedBy(batch, tables).length > 0);
    });
    if (keys.length === 0) continue;
    const [pending, mayRelax] = [await crossingChanges(server, map, shard), await canRelax(server)];
    for (const key of keys) {
      const what = `the foreign key "${key.name}" from ${key.child.sql} to ${key.parent.sql} would cross shards once rows have moved`;
      const waysOut = `list ${key.parent.sql} as a reference table, place both tables by the same tenant, or drop the foreign key.`;
      const obstacle = crossingObstacle(key);
      if (obstacle) findings.refuse('PGYARD_TABLE_UNMOVABLE', `${what}, and ${obstacle}.`, waysOut);
      else if (!pending.some((change) => change.key?.oid === key.oid)) continue;
      else if (!mayRelax) {
        findings.refuse(
          'PGYARD_RIGHTS',
          `${what}. Routers can take it over only if the owner of schema pgyard is a superuser, which on ${server.label} it is not.`,
          `make that role a superuser, ${waysOut}`,
        );
      } else if (mustBeDone) {
        const hint = 'run "pgyard init" while every shard is up, as a superuser on each.';
        findings.refuse('PGYARD_TABLE_UNMOVABLE', `${what}, and lacks the triggers for that on ${server.label}.`, hint);
      }
    }
    findings.stopIfRefused();
  }
}

/** A new shard's reference tables may point to rows that it will never have, so it must be able to leave that to routers. */
export async function checkReferenceKeys(server: MoverConnection, map: ShardMap, findings: Findings): Promise<void> {
  const mayRelax = await canRelax(server);
  for (const key of await readForeignKeys(server, map)) {
    if (!isLeftToRouters(key, map) || key.child.entry?.placement.kind !== 'reference') continue;
    const why = crossingObstacle(key) ?? (mayRelax ? undefined : 'the owner of schema pgyard is not a superuser');
    if (why === undefined) continue;
    findings.refuse(
      'PGYARD_TABLE_UNMOVABLE',
      `the foreign key "${key.name}" from the reference table ${key.child.sql} to ${key.parent.sql} cannot hold on ${server.label}: ${why}.`,
      `list ${key.parent.sql} as a reference table too, leave ${key.child.sql} unlisted, or drop the foreign key.`,
    );
  }
  findings.stopIfRefused();
}
