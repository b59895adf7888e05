import { checkLikeHome, readFacts } from '../init/check-nodes';
import { rowsOn, type Examination } from './examination';

// An index that was built under another version of its collation can miss rows.
const OUTDATED_SQL = `
  SELECT format('DATABASE %I', datname) AS what, 'COLLATION VERSION' AS clause, datcollversion AS recorded, actual
  FROM pg_database, pg_database_collation_actual_version(oid) actual
  WHERE datname = current_database() AND datcollversion <> actual
  UNION ALL
  SELECT 'COLLATION ' || oid::regcollation, 'VERSION', collversion, pg_collation_actual_version(oid)
  FROM pg_collation
  WHERE CASE WHEN oid IN (SELECT attcollation FROM pg_attribute UNION SELECT unnest(indcollation::oid[]) FROM pg_index)
    THEN collversion <> pg_collation_actual_version(oid) END`;

export async function checkCollations({ map, nodes, primaries, onEach, report }: Examination): Promise<void> {
  const facts = await onEach(primaries.length > 1 ? primaries : [], readFacts);
  const [, home] = [...facts].find(([{ shard }]) => shard === map?.home) ?? [];
  for (const [{ session }, own] of facts) {
    checkLikeHome(session.label, own, home ?? own, {
      refuse: (_code, message, hint) => report('error', message, hint),
      warn: (message) => report('warning', message, 'run one release of PostgreSQL and of its libraries everywhere.'),
    });
  }
  await onEach(nodes, async (session) => {
    const outdated = await rowsOn<Record<'what' | 'clause' | 'recorded' | 'actual', string>>(session, OUTDATED_SQL);
    for (const { what, clause, recorded, actual } of outdated) {
      report(
        'error',
        `${what} was made with version ${recorded} of its collation, and ${session.label} now has ${actual}.`,
        `give all nodes the same libraries. Then, on the primary, REINDEX and run ALTER ${what} REFRESH ${clause}.`,
      );
    }
  });
}
