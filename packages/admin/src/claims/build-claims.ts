import { setTimeout as sleep } from 'node:timers/promises';
import {
  editClaims,
  isInIdSlices,
  OWN_TIMELINE_SQL,
  parseHolder,
  SCHEMA_CHANNEL,
  SCHEMA_TRUST_MS,
  settledHolder,
  workOffLog,
  type CheckedIndex,
  type Claim,
  type Edit,
} from '@pgyard/shard-map/internal';

import { rowsOf, swapperOf, type ClaimSites } from './claim-sites';
import { Duplicates } from './find-duplicates';
import { dropNeedless, installEverywhere, reconcile, surveyTriggers } from './reconcile-triggers';
import { listeningRouters } from './routers';
import { scanIndex, type HashGroup, type Scanned } from './scan-index';

const ID_BYTES: Readonly<Record<string, number>> = { smallint: 2, integer: 4 };
const TIMELINE_SQL = `SELECT ${OWN_TIMELINE_SQL} AS now, timeline AS stored FROM pgyard.claim_timeline`;
const SEQUENCE_SQL = `
  SELECT pgyard.note_supplied_id($1, seqrelid, $3) FROM pg_attribute, pg_sequence
  WHERE attrelid = $1::regclass AND attname = $2 AND seqrelid = ANY (ARRAY(
    SELECT objid FROM pg_depend WHERE refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i'
    UNION ALL SELECT refobjid FROM pg_attrdef f JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = f.oid
    WHERE adrelid = attrelid AND adnum = attnum))`;

/**
 * Makes every unique index that lacks the shard key hold across shards, while routers write. It reads only the tables
 * that need it, or with `everything` all. Resolves to the duplicates that it found, whose indexes stay unbuilt.
 */
export async function buildClaims(sites: ClaimSites, everything = false): Promise<[message: string, hint: string][]> {
  const { map } = sites;
  if (map.format < 2) return [];
  const survey = await surveyTriggers(sites);
  await dropNeedless(sites, survey);
  const unbuilt = [];
  for (const one of survey.indexes) if (await reconcile(sites, one)) unbuilt.push(one);
  // Until a router knows of such triggers, the ids that its statements supply pass them by.
  if (unbuilt.some(({ index }) => index.drawn)) await awaitRouters(sites);

  const timelines = new Map<string, string>();
  for (const { name } of map.shards) {
    const [timeline] = await rowsOf<{ now: string; stored: string }>(sites, name, TIMELINE_SQL);
    if (timeline && timeline.now !== timeline.stored) timelines.set(name, timeline.now);
    await sites.using(name, async (connection) => {
      while ((await workOffLog(connection, map, name, swapperOf(sites), everything)) > 0);
    });
  }
  const problems: [string, string][] = [];
  for (const one of everything || timelines.size > 0 ? survey.indexes : unbuilt) {
    const problem = await claimRows(sites, one.index);
    if (problem) problems.push(problem);
    if (unbuilt.includes(one) === !problem) await installEverywhere(sites, one, !problem);
  }
  for (const [shard, now] of timelines)
    await rowsOf(sites, shard, 'UPDATE pgyard.claim_timeline SET timeline = $1', [now]);
  if (everything || survey.needless.length > 0) await dropClaimsOfOthers(sites);
  if (unbuilt.length + survey.needless.length > 0) await rowsOf(sites, map.home, `NOTIFY ${SCHEMA_CHANNEL}`);
  return problems;
}

async function claimRows(sites: ClaimSites, index: CheckedIndex): Promise<[string, string] | undefined> {
  const { map } = sites;
  const duplicates = new Duplicates(sites, index);
  const [column, place = 0] = index.drawn ?? [];
  const bytes = ID_BYTES[index.definition.keys[place]?.typeSql ?? ''] ?? 8;
  let highest: bigint | undefined;
  await scanIndex(sites, index, async ({ groups, wouldSee }) => {
    await duplicates.look(groups);
    await editClaims(
      swapperOf(sites),
      groups.flatMap((group) => correction(index, group, wouldSee) ?? []),
    );
    for (const { values } of column === undefined ? [] : groups.flatMap(({ rows }) => rows)) {
      const id = BigInt(values[place] ?? 0);
      if (!isInIdSlices(map, id, bytes) && (highest === undefined || id > highest)) highest = id;
    }
  });
  if (highest !== undefined) await rowsOf(sites, map.home, SEQUENCE_SQL, [index.tableName, column, String(highest)]);
  return duplicates.problem;
}

export function standsFor(holder: string, { holder: own, index }: Claim): boolean {
  const { key, digest } = parseHolder(holder);
  return (index.hasParent || key === own.key) && digest === own.digest;
}

/** Adds the holders that rows lack, and removes those that have no row. */
function correction(
  index: CheckedIndex,
  { hash, rows, holders }: HashGroup,
  wouldSee: Scanned['wouldSee'],
): Edit | undefined {
  const stale = holders.filter((holder) => wouldSee(holder) && !rows.some((row) => standsFor(holder, row)));
  // A holder with a writer that may still be open could be withdrawn.
  const unclaimed = rows.filter((row) => !holders.some((holder) => wouldSee(holder) && standsFor(holder, row)));
  const added = index.drawn ? [] : unclaimed.map(({ holder }) => settledHolder(holder));
  if (stale.length + added.length === 0) return undefined;
  const edit = (now: readonly string[]): string[] => [
    ...now.filter((one) => !stale.includes(one) && !added.includes(one)),
    ...added,
  ];
  return { index, hash, expected: holders, edit };
}

async function awaitRouters(sites: ClaimSites): Promise<void> {
  const home = await sites.primary(sites.map.home);
  if ((await listeningRouters(home)).length > 0) await sleep(SCHEMA_TRUST_MS);
}

/** DDL stores an index's claims before anyone else can see the index, so nothing is dropped while DDL is under way. */
async function dropClaimsOfOthers(sites: ClaimSites): Promise<void> {
  const { map } = sites;
  const lockedSql = `SELECT FROM pg_locks WHERE locktype = 'relation' AND mode IN ('ShareRowExclusiveLock', 'AccessExclusiveLock')
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) LIMIT 1`;
  const stored = new Map<string, { ids: string[]; xmin: string }>();
  for (const { name } of map.shards) {
    const sql = `SELECT ARRAY(SELECT DISTINCT index_id FROM pgyard.claim) AS ids, pg_snapshot_xmin(pg_current_snapshot())::xid::text AS xmin`;
    const [found] = await rowsOf<{ ids: string[]; xmin: string }>(sites, name, sql);
    if (found) stored.set(name, found);
  }
  if ((await rowsOf(sites, map.home, lockedSql)).length > 0) return;
  const known = (await surveyTriggers(sites)).indexes.map(({ index }) => index.id);
  for (const [shard, { ids, xmin }] of stored) {
    const others = ids.filter((id) => !known.includes(id));
    const sql = 'DELETE FROM pgyard.claim WHERE index_id = ANY ($1) AND age(xmin) > age($2::xid)';
    if (others.length > 0) await rowsOf(sites, shard, sql, [others, xmin]);
  }
}
