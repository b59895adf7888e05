import { TRIGGER_ARGUMENTS_SQL } from './claim-state';

/** A foreign key that routers enforce has a trigger on each of its tables, named by this, its id and the end. */
export const CROSSING_TRIGGER_PREFIX = 'PGYARD_fkey_';

/** SQL that is true if this shard has left the constraint, a row of `pg_constraint`, to the routers. */
export function isRelaxedSql(constraint: string): string {
  return `EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ${constraint}.conrelid AND starts_with(tgname, '${CROSSING_TRIGGER_PREFIX}')
    AND (${TRIGGER_ARGUMENTS_SQL})[1:2] = ARRAY['child', ${constraint}.conname::text])`;
}
