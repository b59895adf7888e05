import { IS_RELAYING_SQL } from './relay-sql';
import { OWN_PATH, type SupportPart } from './support-part';

// Triggers fire in the order of their names, and this must come before those of foreign keys, which start with "RI_".
export const GUARD_TRIGGER = 'PGYARD_guard';

/** The `constraint` of the error with which a shard rejects a row that it does not own. */
export const OWNERSHIP_CONSTRAINT = 'pgyard_ownership';

export const REJECT_ROW_SQL = `
  RAISE check_violation USING CONSTRAINT = '${OWNERSHIP_CONSTRAINT}', SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME,
    MESSAGE = format('shard "%s" does not own this row of "%s"', (SELECT shard FROM pgyard.identity), TG_TABLE_NAME),
    HINT = CASE WHEN TG_NARGS = 0 THEN 'The table lives on the home shard. To use it from here, list it in pgyard.json.'
      WHEN TG_ARGV[0] = '' THEN 'A row without a parent lives on the home shard. Write it through a pgyard pool, with a plain INSERT.'
      ELSE format('Its shard key "%s" is NULL or belongs to another shard. Write it through a pgyard pool, with a plain INSERT.', TG_ARGV[0]) END;`;

export const GUARD: SupportPart = {
  functions: [
    {
      name: 'reject_row',
      parameters: '',
      attributes: `RETURNS trigger LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `BEGIN
        IF TG_WHEN = 'BEFORE' AND ${IS_RELAYING_SQL} THEN PERFORM pgyard.relay_row(TG_RELID, NEW); RETURN NULL; END IF;
        ${REJECT_ROW_SQL}
      END`,
    },
  ],
};
