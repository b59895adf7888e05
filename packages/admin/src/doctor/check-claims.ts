import type { ClaimSites } from '../claims/claim-sites';
import { promotedShards } from '../claims/check-claims';
import { isBuilt, surveyTriggers } from '../claims/reconcile-triggers';
import { rowsOn, type Examination } from './examination';

const REBUILD = 'run "pgyard upgrade".';
/** Routers work the log off every few seconds. */
const LONG_LOG = 100_000;

/** The unique constraints that hold across shards. It reads no rows, which is for `verify`. */
export async function checkClaims({ map, primaries, onEach, report }: Examination): Promise<void> {
  const home = primaries.find(({ shard }) => shard === map?.home);
  if (!map || !home || map.format < 2 || primaries.length < map.shards.length) return;
  const sites: Pick<ClaimSites, 'map' | 'primary'> = {
    map,
    primary: (name) => Promise.resolve((primaries.find(({ shard }) => shard === name) ?? home).session),
  };
  await onEach([home], async () => {
    const { indexes, needless } = await surveyTriggers(sites);
    for (const survey of indexes) {
      const what = `the unique constraint "${survey.index.definition.name}" of "${survey.index.definition.table}"`;
      const lacking = [...survey.installed].flatMap(([shard, one]) => (one?.isWhole ? [] : shard));
      if (lacking.length > 0)
        report(
          'error',
          `${what} lacks its triggers on shard ${lacking.join(', ')}, so its values go unchecked.`,
          REBUILD,
        );
      else if (!isBuilt(survey))
        report('warning', `${what} is not built, so each new value is looked for on every shard.`, REBUILD);
    }
    for (const { installed } of needless)
      report(
        'warning',
        `"${installed.table}" still has the triggers of the unique constraint "${installed.name}".`,
        REBUILD,
      );
    for (const shard of indexes.length > 0 ? await promotedShards(sites) : [])
      report(
        'warning',
        `a failover of shard ${shard} may have lost claims, so each new unique value is looked for on every shard.`,
        REBUILD,
      );
  });
  await onEach(primaries, async (session, { shard }) => {
    const sql = `SELECT FROM pg_class WHERE oid = to_regclass('pgyard.claim_log') AND reltuples > ${LONG_LOG} AND (pgyard.claim_status()).has_log`;
    if ((await rowsOn(session, sql)).length === 0) return;
    report(
      'warning',
      `the log of changed unique values on shard ${shard} is long.`,
      `keep a pool connected, or ${REBUILD}`,
    );
  });
}
