import { groupBy } from '@pgyard/errors';
import { checkedIndexes, readHolders, type CheckedIndex, type Claim } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { standsFor } from './build-claims';
import { rowsOf, swapperOf, type ClaimSites } from './claim-sites';
import { Duplicates, presentOn } from './find-duplicates';
import { isBuilt, surveyTriggers } from './reconcile-triggers';
import { scanIndex } from './scan-index';

const REBUILD = 'run "pgyard upgrade", which claims them.';
const LOGGED_SQL = 'SELECT hash::text FROM pgyard.claim_log WHERE NOT is_release AND hash = ANY ($1)';

/** Reads every table that has a checked index. Refuses duplicates, and values that routers would take to be free. */
export async function verifyClaims(sites: ClaimSites, findings: Findings): Promise<void> {
  const wasPromoted = (await promotedShards(sites)).length > 0;
  for (const survey of (await surveyTriggers(sites)).indexes) {
    const { index } = survey;
    const { name, table } = index.definition;
    const duplicates = new Duplicates(sites, index);
    let missing = 0;
    await scanIndex(sites, index, async ({ groups }) => {
      await duplicates.look(groups);
      if (index.drawn || !isBuilt(survey)) return;
      const rows = groups.flatMap(({ rows, holders }) =>
        rows.filter((row) => !holders.some((one) => standsFor(one, row))),
      );
      missing += await countUnclaimed(sites, rows);
    });
    if (duplicates.problem) findings.refuse('PGYARD_UNIQUE_CONFLICT', ...duplicates.problem);
    const what = `the unique constraint "${name}" of "${table}"`;
    if ([...survey.installed.values()].some((one) => !one?.isWhole)) {
      findings.refuse(
        'PGYARD_CLAIMS_MISSING',
        `${what} lacks its triggers on some shards, so its values go unchecked.`,
        REBUILD,
      );
    } else if (!isBuilt(survey) && !duplicates.problem) {
      findings.warn(`${what} is not built, so each new value is looked for on every shard. Run "pgyard upgrade".`);
    } else if (missing > 0) {
      const message = `${missing} ${missing === 1 ? 'value' : 'values'} under ${what} ${missing === 1 ? 'has' : 'have'} no claim`;
      if (wasPromoted) findings.warn(`${message}, after a failover. Run "pgyard upgrade".`);
      else findings.refuse('PGYARD_CLAIMS_MISSING', `${message}, so another shard could take them too.`, REBUILD);
    }
  }
}

/** Refuses the duplicates that the indexes of this map would have. It needs no triggers. */
export async function refuseDuplicates(sites: ClaimSites, findings: Findings): Promise<void> {
  const home = await sites.primary(sites.map.home);
  const indexes: CheckedIndex[] = await home.transaction(() => checkedIndexes(home, sites.map));
  for (const index of indexes) {
    const duplicates = new Duplicates(sites, index);
    await scanIndex(sites, index, ({ groups }) => duplicates.look(groups));
    if (duplicates.problem) findings.refuse('PGYARD_UNIQUE_CONFLICT', ...duplicates.problem);
  }
}

/** Those that have had a failover since their claims were last compared with the rows. */
export async function promotedShards(sites: Pick<ClaimSites, 'map' | 'primary'>): Promise<string[]> {
  const promoted = [];
  for (const { name } of sites.map.format < 2 ? [] : sites.map.shards)
    if ((await rowsOf(sites, name, 'SELECT FROM pgyard.claim_status() WHERE was_promoted')).length > 0)
      promoted.push(name);
  return promoted;
}

// A row may have been written, or its value taken from the log, since the claims were read.
async function countUnclaimed(sites: ClaimSites, rows: readonly Claim[]): Promise<number> {
  let count = 0;
  for (const [shard, own] of groupBy(rows, ({ holder }) => holder.shard)) {
    let left: Claim[] = own;
    for (let look = 0; look < 3 && left.length > 0; look++) {
      const logged = await rowsOf<{ hash: string }>(sites, shard, LOGGED_SQL, [left.map(({ hash }) => hash)]);
      const held = await readHolders(swapperOf(sites), left);
      const present = await presentOn(sites, shard, left as [Claim]);
      const isClaimed = (row: Claim): boolean =>
        logged.some(({ hash }) => hash === row.hash) || (held.get(row.hash) ?? []).some((one) => standsFor(one, row));
      left = left.filter((row) => present.has(row) && !isClaimed(row));
    }
    count += left.length;
  }
  return count;
}
