import type { AdminConnection } from '@pgyard/connection';
import type { ShardName } from '@pgyard/shard-map';
import {
  checkedIndexes,
  dropClaimTriggers,
  installClaimTriggers,
  installedIndexes,
  isUpToDate,
  servesIndex,
  type CheckedIndex,
  type InstalledIndex,
} from '@pgyard/shard-map/internal';

import { rowsOf, type ClaimSites } from './claim-sites';
import { underLock } from './under-lock';

/** An index that the cluster must check, and what the shards that have its table do about it. */
export interface IndexSurvey {
  readonly index: CheckedIndex;
  readonly installed: ReadonlyMap<ShardName, InstalledIndex | undefined>;
}

export interface Survey {
  readonly indexes: readonly IndexSurvey[];
  /** Triggers of indexes that are gone, or need no check any more. */
  readonly needless: readonly { readonly shard: ShardName; readonly installed: InstalledIndex }[];
}

export async function surveyTriggers(sites: Pick<ClaimSites, 'map' | 'primary'>): Promise<Survey> {
  const { map } = sites;
  const home = await sites.primary(map.home);
  const wanted = await home.transaction(() => checkedIndexes(home, map));
  const indexes = wanted.map((index) => ({ index, installed: new Map<ShardName, InstalledIndex | undefined>() }));
  const needless = [];
  for (const { name: shard } of map.shards) {
    const primary = await sites.primary(shard);
    const all = await primary.transaction(() => installedIndexes(primary));
    const tablesSql = 'SELECT name FROM unnest($1::text[]) name WHERE to_regclass(name) IS NOT NULL';
    const tables = await rowsOf<{ name: string }>(sites, shard, tablesSql, [wanted.map(({ tableName }) => tableName)]);
    for (const { index, installed } of indexes)
      if (tables.some(({ name }) => name === index.tableName))
        installed.set(
          shard,
          all.find(({ id }) => id === index.id),
        );
    needless.push(
      ...all.filter((one) => !wanted.some(({ id }) => id === one.id)).map((installed) => ({ shard, installed })),
    );
  }
  return { indexes, needless };
}

/** Every shard claims its values, and has done so since its rows were claimed. */
export function isBuilt({ index, installed }: IndexSurvey): boolean {
  return [...installed.values()].every((one) => one && isUpToDate(one, index, true));
}

/** Gives each shard the index's triggers. True if its rows must be claimed now, which the triggers then say. */
export async function reconcile(sites: ClaimSites, { index, installed }: IndexSurvey): Promise<boolean> {
  const isWhole = (one: InstalledIndex | undefined): boolean =>
    !!one && servesIndex(one, index) && one.isWhole && one.isBuilt;
  let isComplete = isWhole(installed.get(sites.map.home));
  for (const [shard, one] of installed) {
    if (!isComplete || (one && isUpToDate(one, index, true))) continue;
    await changeTable(sites, shard, index.tableName, async (primary) => {
      // A shard that has just joined has no rows to claim.
      isComplete = isWhole(one) || (await primary.rows(`SELECT FROM ${index.tableName} LIMIT 1`)).length === 0;
      await installClaimTriggers(primary, index, isComplete);
    });
  }
  if (!isComplete) await installEverywhere(sites, { index, installed }, false);
  return !isComplete;
}

export async function installEverywhere(
  sites: ClaimSites,
  { index, installed }: IndexSurvey,
  state: boolean,
): Promise<void> {
  for (const shard of installed.keys())
    await changeTable(sites, shard, index.tableName, (primary) => installClaimTriggers(primary, index, state));
}

export async function dropNeedless(sites: ClaimSites, { needless }: Survey): Promise<void> {
  for (const { shard, installed } of needless)
    await changeTable(sites, shard, installed.tableSql, (primary) => dropClaimTriggers(primary, installed));
}

function changeTable(
  sites: ClaimSites,
  shard: ShardName,
  table: string,
  apply: (primary: AdminConnection) => Promise<void>,
): Promise<void> {
  return underLock(sites, [{ shard, tables: [table], apply }]);
}
