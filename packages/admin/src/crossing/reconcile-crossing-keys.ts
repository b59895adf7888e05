import { setTimeout as sleep } from 'node:timers/promises';
import { groupBy } from '@pgyard/errors';
import {
  canRelax,
  crossingChanges,
  SCHEMA_CHANNEL,
  SCHEMA_TRUST_MS,
  type CrossingChange,
} from '@pgyard/shard-map/internal';

import { buildClaims } from '../claims/build-claims';
import { rowsOf, type ClaimSites } from '../claims/claim-sites';
import { listeningRouters } from '../claims/routers';
import { underLock, type LockedWork } from '../claims/under-lock';

type ShardChange = CrossingChange & LockedWork;

/**
 * Leaves the foreign keys that cross shards to the routers, and gives the others back to the servers. Call it once the
 * map is stored and the claims are built, since a unique index may have relied on such a key.
 */
export async function reconcileCrossingKeys(sites: ClaimSites): Promise<void> {
  const { home } = sites.map;
  const changes = await possibleChanges(sites);
  const ofKind = (kind: CrossingChange['kind']): ShardChange[] => changes.filter((change) => change.kind === kind);
  // All shards change a key at once. Otherwise one could delete a row, unheard, that another has just pointed to.
  const byKey = (some: readonly ShardChange[]): Iterable<ShardChange[]> =>
    groupBy(some, ({ key }) => JSON.stringify([key?.child.sql, key?.name])).values();
  if (ofKind('relax').length > 0) {
    await rowsOf(sites, home, `NOTIFY ${SCHEMA_CHANNEL}`);
    if ((await listeningRouters(await sites.primary(home))).length > 0) await sleep(SCHEMA_TRUST_MS);
  }
  // Routers go by the home shard, so it is the first to stop enforcing a key, and the last to begin again.
  for (const own of byKey(ofKind('relax'))) await underLock(sites, own.toReversed());
  for (const own of byKey(ofKind('restore'))) await underLock(sites, own);
  for (const change of ofKind('drop')) await underLock(sites, [change]);
  if (changes.length > 0) await rowsOf(sites, home, `NOTIFY ${SCHEMA_CHANNEL}`);
  // An index that holds a restored key needs no claims any more.
  if (ofKind('restore').length > 0) await buildClaims(sites);
}

/** Those of the home shard come first. If any shard may not switch its foreign keys, none does. */
async function possibleChanges(sites: ClaimSites): Promise<ShardChange[]> {
  const { map } = sites;
  if (map.format < 2) return [];
  const all: ShardChange[] = [];
  for (const shard of new Set([map.home, ...map.shards.map(({ name }) => name)])) {
    const primary = await sites.primary(shard);
    const changes = await primary.transaction(() => crossingChanges(primary, map, shard));
    if (changes.some(({ kind }) => kind !== 'drop') && !(await primary.transaction(() => canRelax(primary)))) return [];
    all.push(...changes.map((change) => ({ ...change, shard })));
  }
  return all;
}
