import { unsupported, unwrap } from '@pgyard/planner';
import type pg from 'pg';
import type { DdlRun } from './ddl-run';
import { quoted } from './resolve-names';

const OID_SQL = 'select pg_catalog.to_regclass($1)::pg_catalog.oid';

/**
 * Runs the CREATE of a relation that is filled afterwards, by its name. Throws if that name means another one.
 * It needs no rows under WITH NO DATA, or if IF NOT EXISTS has found it.
 */
export async function createRelation(
  { plan, home }: DdlRun,
  create: () => Promise<pg.QueryResult>,
): Promise<{ created: pg.QueryResult; needsRows: boolean }> {
  const names = plan.names.subjects.map(quoted);
  const before = await home.value(OID_SQL, names);
  const created = await create();
  const { into, if_not_exists: mayExist } = unwrap(plan.tree, 'CreateTableAsStmt') ?? {};
  if (into?.skipData) return { created, needsRows: false };
  const isNew = (await home.value(OID_SQL, names)) !== before;
  if (!isNew && !mayExist)
    throw unsupported('another relation of that name hides the new one.', 'put the schema before its name.');
  return { created, needsRows: isNew };
}
