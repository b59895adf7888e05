import { CLAIMS_SETTING, UNCHECKED_CONSTRAINT } from './claim-note-sql';
import { TRIGGER_ARGUMENTS_SQL } from './claim-state';
import { OWN_PATH, type SupportPart } from './support-part';

/** The SQLSTATE of the notice that tells a router of work in the log. */
export const WORK_NOTICE = 'PY002';
/** A local setting: on while rows are taken out to be inserted on another shard, which deletes nothing. */
export const RELOCATING_SETTING = 'pgyard.relocating';

const ANNOUNCED_SETTING = 'pgyard.work';
const POSITION_SQL = `set_config('pgyard.position', (concat('0', current_setting('pgyard.position', true))::bigint + 1)::text, true)::bigint`;

/** True unless a router has begun the transaction, and will hear of the statement's end before the commit. */
export const IS_UNHEARD_SQL = `(coalesce(current_setting('${CLAIMS_SETTING}', true), '') IN ('', 'outside') OR current_query() = 'commit')`;

/** A router that gets this error runs the statement again, in a transaction. */
export const refuseUnheardSql = (message: string): string =>
  `RAISE feature_not_supported USING CONSTRAINT = '${UNCHECKED_CONSTRAINT}', MESSAGE = ${message},
    HINT = 'Write through a pgyard pool. If you do, run the write in a transaction that ends with SET CONSTRAINTS ALL IMMEDIATE.';`;

/**
 * What triggers leave for the router to finish on other shards, after the statement and in its transaction. A table
 * rather than notices, so that an exception handler which undoes a write undoes its work too.
 */
export const WORK_LOG: SupportPart = {
  tables: `
    CREATE UNLOGGED TABLE IF NOT EXISTS pgyard.work_log (
      transaction_id xid8 NOT NULL, position bigint NOT NULL, relation oid NOT NULL, trigger_name name, work json NOT NULL,
      PRIMARY KEY (transaction_id, position))`,
  functions: [
    {
      // Work without a trigger is rows on their way, which sort first. INFO gets past any client_min_messages.
      name: 'log_work',
      parameters: 'relation oid, trigger_name name, work json',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        INSERT INTO pgyard.work_log VALUES (pg_current_xact_id(), ${POSITION_SQL} - (CASE WHEN $2 IS NULL THEN 2 ^ 62 ELSE 0 END)::bigint, $1, $2, $3);
        IF current_setting('${ANNOUNCED_SETTING}', true) IS DISTINCT FROM statement_timestamp()::text THEN
          PERFORM set_config('${ANNOUNCED_SETTING}', statement_timestamp()::text, true);
          RAISE INFO USING ERRCODE = '${WORK_NOTICE}', MESSAGE = '';
        END IF;
      END`,
    },
    {
      // Gives the oldest entries, and what each of their triggers says of its foreign key.
      name: 'take_work',
      parameters: 'count int',
      attributes: `RETURNS json LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `
        WITH taken AS (
          DELETE FROM pgyard.work_log WHERE transaction_id = pg_current_xact_id_if_assigned() AND position = ANY (ARRAY(
            SELECT position FROM pgyard.work_log WHERE transaction_id = pg_current_xact_id_if_assigned() ORDER BY 1 LIMIT count))
          RETURNING *)
        SELECT json_build_object(
          'keepsSnapshot', current_setting('transaction_isolation') NOT LIKE 'read%',
          'version', current_setting('server_version_num')::int / 10000,
          'entries', (SELECT coalesce(json_agg(json_build_array(trigger_name, work) ORDER BY position), '[]') FROM taken),
          'keys', (SELECT coalesce(json_object_agg(tgname, (${TRIGGER_ARGUMENTS_SQL})[4]::json), '{}')
            FROM (SELECT DISTINCT relation, trigger_name FROM taken) named
            JOIN pg_trigger ON tgrelid = relation AND tgname = trigger_name))`,
    },
  ],
};
