import { IS_MAP_VERSION_LOCK_SQL } from '../catalog/move-fence';
import { OWN_PATH, type SupportPart } from './support-part';

/** A local setting. A router's transaction starts it at 0, and it counts the claims that were sent as notices. */
export const CLAIMS_SETTING = 'pgyard.claims';
/** A local setting: the place, in the caller's INSERT, of the row that is being inserted. */
export const ROW_SETTING = 'pgyard.row';
/** The SQLSTATE of a notice that carries a claim. One without a message says that the rest are in the log. */
export const CLAIM_NOTICE = 'PY001';
/** The `constraint` of the error for a claim that its router would hear of only after the commit. */
export const UNCHECKED_CONSTRAINT = 'pgyard_unchecked';
/** A transaction that has made a claim holds the advisory lock (this, the low 31 bits of its id). */
export const WRITER_LOCK_CLASS = 0x7068_0001;

/** Past this many, claims go to the log, from which the router takes them at its own pace. */
const MAX_NOTICES = 1000;

/** Under these a value prints so that it reads back exactly. */
export const EXACT_TEXT = `SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3
  SET TimeZone = UTC SET lc_monetary = 'C' SET bytea_output = hex`;

/** `claimHash` gives the same. */
export const claimHashSql = (id: string, parts: string): string =>
  `('x' || encode(substr(sha256(convert_to(${id} || to_json(${parts})::text, getdatabaseencoding())), 1, 8), 'hex'))::bit(64)::int8`;

export const writerLockSql = (xid: string): string => `${WRITER_LOCK_CLASS}, (${xid} & 2147483647)::int4`;

const NOTE_PARAMETERS = 'id text, about text, key text, texts text[], parts text[]';
const HASH = claimHashSql('id', 'coalesce(parts, texts)');
// Equal values may be spelled differently, and different ones may share their parts.
const DIGEST = `CASE WHEN parts IS NOT NULL THEN hashtext(texts::text COLLATE "C")::text END`;
const noteOf = (writer: string, row: string): string =>
  `concat('[', about, ',', to_json(ARRAY[hash::text, ${DIGEST}, key, ${writer}, ${row}]), ',', to_json(texts), ']')`;
// Replication and the mover's clean-up change only copies.
const IS_COPY = `current_setting('session_replication_role') = 'replica' AND coalesce(current_setting('${CLAIMS_SETTING}', true), '') = ''`;

/**
 * What the triggers of a checked index call. They do so in WHEN, which runs at once for each row and queues nothing.
 * So each gives false.
 */
export const CLAIM_NOTES: SupportPart = {
  tables: `
    CREATE TABLE IF NOT EXISTS pgyard.claim_log (
      transaction_id xid8 NOT NULL, hash int8 NOT NULL, is_release boolean NOT NULL, note json NOT NULL,
      login name NOT NULL DEFAULT session_user);
    DO $$ BEGIN
      IF to_regclass('pgyard.claim_log_writer') IS NULL THEN
        CREATE INDEX claim_log_writer ON pgyard.claim_log (transaction_id, hash);
        CREATE INDEX claim_log_unclaimed ON pgyard.claim_log (transaction_id) WHERE NOT is_release;
      END IF;
    END $$`,
  functions: [
    {
      // Not a cast, which a type's owner can define.
      name: 'text_of',
      parameters: 'value anyelement',
      attributes: `RETURNS text LANGUAGE sql STABLE STRICT ${OWN_PATH} ${EXACT_TEXT}`,
      access: 'invoker',
      body: 'SELECT concat(value)',
    },
    {
      name: 'note_claim',
      parameters: `${NOTE_PARAMETERS}, is_insert boolean`,
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE sent text := coalesce(current_setting('${CLAIMS_SETTING}', true), ''); hash int8; writer text; note text;
      BEGIN
        IF sent = '' THEN
          IF ${IS_COPY} THEN RETURN false; END IF;
          IF NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND ${IS_MAP_VERSION_LOCK_SQL}) THEN
            sent := set_config('${CLAIMS_SETTING}', 'outside', true);
          END IF;
        END IF;
        IF sent = '' OR sent <> 'outside' AND pg_trigger_depth() > 0 AND current_query() = 'commit' THEN
          RAISE feature_not_supported USING CONSTRAINT = '${UNCHECKED_CONSTRAINT}',
            MESSAGE = format('the unique constraint "%s" cannot be checked across shards before this write commits', about::json ->> 3),
            HINT = 'Upgrade pgyard in this process. If it is up to date, run the write in a transaction that ends with SET CONSTRAINTS ALL IMMEDIATE.';
        END IF;
        hash := ${HASH};
        writer := pg_current_xact_id()::text;
        note := ${noteOf('writer', `CASE WHEN is_insert AND pg_trigger_depth() = 0 THEN concat('0', current_setting('${ROW_SETTING}', true)) END`)};
        IF sent <> 'outside' AND sent::int <= ${MAX_NOTICES} THEN
          -- An assignment costs far less than PERFORM.
          sent := pg_advisory_xact_lock(${writerLockSql('writer::int8')})::text || set_config('${CLAIMS_SETTING}', (sent::int + 1)::text, true);
          -- INFO reaches the client whatever client_min_messages is.
          RAISE INFO USING ERRCODE = '${CLAIM_NOTICE}', MESSAGE = CASE WHEN sent::int <= ${MAX_NOTICES} THEN note ELSE '' END;
          IF sent::int <= ${MAX_NOTICES} THEN RETURN false; END IF;
        END IF;
        INSERT INTO pgyard.claim_log VALUES (pg_current_xact_id(), hash, false, note::json);
        RETURN false;
      END`,
    },
    {
      name: 'note_release',
      parameters: NOTE_PARAMETERS,
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE hash int8;
      BEGIN
        IF ${IS_COPY} THEN RETURN false; END IF;
        hash := ${HASH};
        INSERT INTO pgyard.claim_log VALUES (pg_current_xact_id(), hash, true, ${noteOf('NULL', 'NULL')}::json);
        RETURN false;
      END`,
    },
    {
      name: 'take_claims',
      parameters: 'count int',
      attributes: `RETURNS SETOF json LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `
        SELECT set_config('${CLAIMS_SETTING}', '0', true);
        DELETE FROM pgyard.claim_log WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM pgyard.claim_log WHERE transaction_id = pg_current_xact_id_if_assigned() AND NOT is_release LIMIT count))
        RETURNING note`,
    },
  ],
};

/** SQL for the note that `note_claim` would make of these arguments, with no writer. */
export function plainNoteSql(argumentsSql: string): string {
  return `(SELECT ${noteOf('NULL', 'NULL')}
    FROM (VALUES (${argumentsSql})) given(id, about, key, texts, parts), LATERAL (SELECT ${HASH} AS hash) hashed)`;
}
