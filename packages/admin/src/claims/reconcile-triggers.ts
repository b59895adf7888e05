import { setTimeout as sleep } from 'node:timers/promises';
import { isLockTimeout, type AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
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

/** The application's writes queue behind a lock that is being waited for, so the wait must be short. */
const LOCK_WAIT_MS = 100;
/** Waiting for the first lock stops no write. It outlasts deadlock_timeout, after which autovacuum gives way. */
const VACUUM_WAIT_MS = 3000;
const RETRY_MS = 400;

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
    await underLock(sites, shard, index.tableName, async (primary) => {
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
    await underLock(sites, shard, index.tableName, (primary) => installClaimTriggers(primary, index, state));
}

export async function dropNeedless(sites: ClaimSites, { needless }: Survey): Promise<void> {
  for (const { shard, installed } of needless)
    await underLock(sites, shard, installed.tableSql, (primary) => dropClaimTriggers(primary, installed));
}

async function underLock(
  sites: ClaimSites,
  shard: ShardName,
  table: string,
  work: (primary: AdminConnection) => Promise<void>,
): Promise<void> {
  const primary = await sites.primary(shard);
  for (const deadline = performance.now() + sites.timeoutMs; ; await sleep(RETRY_MS)) {
    try {
      return await primary.transaction(async () => {
        await primary.query(`SET LOCAL lock_timeout = ${VACUUM_WAIT_MS}; LOCK ${table} IN SHARE UPDATE EXCLUSIVE MODE;
          SET LOCAL lock_timeout = ${LOCK_WAIT_MS}; LOCK ${table} IN SHARE ROW EXCLUSIVE MODE`);
        await work(primary);
      });
    } catch (error) {
      if (!isLockTimeout(error)) throw error;
      if (performance.now() < deadline) continue;
      const message = `${table} on ${primary.label} stayed in use by open transactions, so its triggers could not be changed.`;
      throw new YardError('PGYARD_BUSY', message, 'end the long transaction there, and run the command again.', {
        cause: error,
      });
    }
  }
}
