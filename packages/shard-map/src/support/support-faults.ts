import type { Queryable } from '../catalog/catalog';
import { queryJson } from './catalog-path';
import { rightsToCorrect } from './schema-rights';
import { SUPPORT_FUNCTIONS } from './support-sql';

const FUNCTIONS_SQL = `SELECT json_build_array(proname, prosrc)::text AS found
  FROM pg_proc WHERE pronamespace = to_regnamespace('pgyard')`;

/** What `installSupport` would change on a shard: the names of functions, and the statements that would set rights. */
export async function supportFaults(db: Queryable): Promise<{ functions: string[]; rights: string[] }> {
  const found = await queryJson<[name: string, body: string]>(db, FUNCTIONS_SQL);
  const stale = SUPPORT_FUNCTIONS.filter(({ name, body }) => !found.some((one) => one[0] === name && one[1] === body));
  return { functions: stale.map(({ name }) => name), rights: (await rightsToCorrect(db)).sort() };
}
