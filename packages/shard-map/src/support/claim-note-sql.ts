import { IS_MAP_VERSION_LOCK_SQL } from '../catalog/move-fence';
import { ABOUT_SQL, ID_LENGTH } from './claim-state';
import { TICKET_LOCK_CLASS, TICKET_PREFIX, wasClaimedAheadSql } from './claim-ticket';
import { OWN_PATH, type SupportPart } from './support-part';

/** A local setting. A router's transaction starts it at 0, and it counts the claims that were sent as notices. */
export const CLAIMS_SETTING = 'pgyard.claims';
/** A local setting: the place, in the caller's INSERT, of the row that is being inserted. */
export const ROW_SETTING = 'pgyard.row';
/** The SQLSTATE of a notice that carries a claim. One without a message says that the rest are in the log. */
export const CLAIM_NOTICE = 'PY001';
/** The `constraint` of the error for a claim that its router would hear of only after the commit. */
export const UNCHECKED_CONSTRAINT = 'pgyard_unchecked';
/** A transaction that has made a claim holds the advisory lock (this, the hash of its id). */
export const WRITER_LOCK_CLASS = 0x7068_0001;

/** Stands for the shard key of a row that has a parent: its shard, and after `@` a number that each move there raises. */
export const PLACE_MARK_SQL = 'pgyard.place_mark()';

/** Past this many, claims go to the log, from which the router takes them at its own pace. Three digits stay below it. */
const MAX_NOTICES = 1000;

/** Under these a value prints so that it reads back exactly. */
export const EXACT_TEXT = `SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3
  SET TimeZone = UTC SET lc_monetary = 'C' SET bytea_output = hex`;

/** `claimHash` gives the same. */
export const claimHashSql = (
  id: string,
  parts: string,
): string => `('x' || encode(substr(sha256(convert_to(${id} || to_json(${parts})::text,
  CASE WHEN getdatabaseencoding() = 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)), 1, 8), 'hex'))::bit(64)::int8`;

const transactionLockSql = (id: string): string => `${WRITER_LOCK_CLASS}, pg_catalog.hashtext(${id})`;

/** The lock that a claim's writer holds for as long as it may commit the row. */
export const writerLockSql = (writer: string): string => {
  const isTicket = `starts_with(${writer}, '${TICKET_PREFIX}')`;
  return `CASE WHEN ${isTicket} THEN ${TICKET_LOCK_CLASS} ELSE ${WRITER_LOCK_CLASS} END,
    CASE WHEN ${isTicket} THEN substr(${writer}, 2)::int4 ELSE hashtext(${writer}) END`;
};

/** `tag` stands for all that the router must know of the index. `parts` is NULL where it would be the same as `texts`. */
const NOTE_PARAMETERS = 'tag text, key text, texts text[], parts text[]';
const ID = `left(tag, ${ID_LENGTH})`;
export const SETTING_SQL = `pg_catalog.current_setting('${CLAIMS_SETTING}', true)`;
const WRITER = 'pg_catalog.pg_current_xact_id()::pg_catalog.text';
const ROW = `CASE WHEN is_insert AND pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.=) 0
  THEN COALESCE(pg_catalog.current_setting('${ROW_SETTING}', true), '') END`;
const NOTE = `pg_catalog.json_build_array(tag, key, texts, parts, ${WRITER}, ${ROW})`;

// Outside a transaction, a router's own INSERT has only ids that it drew.
export const MAY_BE_SUPPLIED_SQL = `${SETTING_SQL} OPERATOR(pg_catalog.<>) '' OR pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.>) 0`;
/** A volatile function would take a snapshot for that test. What it then calls may still write. */
export const ID_NOTE_ATTRIBUTES = 'RETURNS boolean LANGUAGE plpgsql STABLE';

// Replication and the mover's clean-up change only copies.
const IS_COPY = `current_setting('session_replication_role') = 'replica' AND coalesce(${SETTING_SQL}, '') = ''`;
const logSql = (isRelease: boolean, note: string): string => `INSERT INTO pgyard.claim_log VALUES (
  pg_current_xact_id(), ${claimHashSql(ID, 'coalesce(parts, texts)')}, ${isRelease}, ${ID}, key,
  CASE WHEN parts IS NOT NULL THEN ${claimHashSql(ID, 'texts')} END, ${note})`;

/**
 * What the triggers of a checked index call. They do so in WHEN, which runs at once for each row and queues nothing.
 * So each gives false.
 */
export const CLAIM_NOTES: SupportPart = {
  tables: `
    CREATE TABLE IF NOT EXISTS pgyard.claim_log (
      transaction_id xid8 NOT NULL, hash int8 NOT NULL, is_release boolean NOT NULL, index_id text NOT NULL,
      key text, digest int8, note json NOT NULL, login name NOT NULL DEFAULT session_user);
    DO $$ BEGIN
      IF to_regclass('pgyard.claim_log_writer') IS NULL THEN
        CREATE INDEX claim_log_writer ON pgyard.claim_log (is_release, transaction_id, hash);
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
      // Each expression and setting costs every INSERT a few percent, so this has the usual cases alone. INFO reaches
      // the client whatever client_min_messages is.
      name: 'note_claim',
      parameters: `${NOTE_PARAMETERS}, is_insert boolean`,
      attributes: 'RETURNS boolean LANGUAGE plpgsql',
      access: 'invoker',
      body: `BEGIN
        IF pg_catalog.length(${SETTING_SQL}) OPERATOR(pg_catalog.=) ANY ('{1,2,3}') AND pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.=) 0 THEN
          RAISE INFO USING ERRCODE = '${CLAIM_NOTICE}', MESSAGE = ${NOTE};
          RETURN pg_catalog.pg_advisory_xact_lock(${transactionLockSql(WRITER)}) IS NULL
            OR pg_catalog.set_config('${CLAIMS_SETTING}', pg_catalog.int4pl(${SETTING_SQL}::pg_catalog.int4, 1)::pg_catalog.text, true) IS NULL;
        END IF;
        RETURN CASE WHEN ${wasClaimedAheadSql('tag', 'key', 'pg_catalog.array_cat(texts, parts)')} THEN false
          ELSE pgyard.note_other_claim(tag, key, texts, parts, is_insert) END;
      END`,
    },
    {
      name: 'note_id',
      parameters: NOTE_PARAMETERS,
      attributes: ID_NOTE_ATTRIBUTES,
      access: 'invoker',
      body: `BEGIN
        IF ${MAY_BE_SUPPLIED_SQL} THEN RETURN pgyard.note_claim(tag, key, texts, parts, true); END IF;
        RETURN false;
      END`,
    },
    {
      name: 'note_other_claim',
      parameters: `${NOTE_PARAMETERS}, is_insert boolean`,
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE sent text := coalesce(${SETTING_SQL}, '');
      BEGIN
        IF sent = '' THEN
          IF ${IS_COPY} THEN RETURN false; END IF;
          IF NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND ${IS_MAP_VERSION_LOCK_SQL}) THEN
            sent := set_config('${CLAIMS_SETTING}', 'outside', true);
          END IF;
        END IF;
        IF sent = '' OR sent <> 'outside' AND pg_trigger_depth() > 0 AND current_query() = 'commit' THEN
          RAISE feature_not_supported USING CONSTRAINT = '${UNCHECKED_CONSTRAINT}',
            MESSAGE = format('the unique constraint "%s" cannot be checked across shards before this write commits', pgyard.about_index(tag) ->> 3),
            HINT = 'Upgrade pgyard in this process. If it is up to date, run the write in a transaction that ends with SET CONSTRAINTS ALL IMMEDIATE.';
        END IF;
        IF sent <> 'outside' AND sent::int <= ${MAX_NOTICES} THEN
          PERFORM pg_advisory_xact_lock(${transactionLockSql(WRITER)}), set_config('${CLAIMS_SETTING}', (sent::int + 1)::text, true);
          RAISE INFO USING ERRCODE = '${CLAIM_NOTICE}', MESSAGE = CASE WHEN sent::int < ${MAX_NOTICES} THEN ${NOTE}::text ELSE '' END;
          IF sent::int < ${MAX_NOTICES} THEN RETURN false; END IF;
        END IF;
        ${logSql(false, NOTE)};
        RETURN false;
      END`,
    },
    {
      name: 'note_release',
      parameters: NOTE_PARAMETERS,
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        IF NOT (${IS_COPY}) THEN ${logSql(true, 'to_json(texts)')}; END IF;
        RETURN false;
      END`,
    },
    {
      name: 'place_mark',
      parameters: '',
      attributes: 'RETURNS text LANGUAGE plpgsql STABLE',
      access: 'invoker',
      body: `BEGIN RETURN (SELECT pg_catalog.concat(shard, '@', floor) FROM pgyard.identity, pgyard.fence); END`,
    },
    {
      name: 'about_index',
      parameters: 'tag text',
      attributes: `RETURNS json LANGUAGE plpgsql STABLE ${OWN_PATH}`,
      access: 'invoker',
      body: `BEGIN RETURN ${ABOUT_SQL}; END`,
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
