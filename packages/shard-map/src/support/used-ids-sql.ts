import { REQUIRE_WRITER } from './claim-store-sql';
import { OWN_PATH, type SupportPart } from './support-part';

/** A hold that its router has not renewed for this long may be revoked. */
export const ID_HOLD_MS = 5000;

const EXPIRY = `clock_timestamp() + interval '${ID_HOLD_MS} ms'`;
const NO_ID = `'-9223372036854775808'::int8`;
/** A transaction with DDL keeps its lock on a sequence's row until it ends. */
const IMPATIENT = `LANGUAGE plpgsql ${OWN_PATH} SET lock_timeout = '100ms'`;

/**
 * An id that is drawn above all that were drawn or supplied before is new, and needs no claim. Its router holds it until
 * its row is committed, and whoever supplies the same id waits for that. The lock on the sequence's row in `used_id` orders
 * the two: either the draw sees that the id was supplied, or the supplier sees the hold.
 */
export const USED_IDS: SupportPart = {
  tables: `
    CREATE TABLE IF NOT EXISTS pgyard.used_id (
      sequence regclass PRIMARY KEY, highest int8 NOT NULL, highest_supplied int8 NOT NULL);
    CREATE TABLE IF NOT EXISTS pgyard.id_hold (
      id uuid PRIMARY KEY, sequence regclass NOT NULL, ids nummultirange NOT NULL, expires timestamptz NOT NULL,
      is_revoked boolean NOT NULL DEFAULT false, login name NOT NULL DEFAULT session_user)`,
  functions: [
    {
      name: 'highest_used_id',
      parameters: 'table_name text, source regclass',
      attributes: `RETURNS int8 LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        RETURN coalesce((SELECT highest FROM pgyard.used_id WHERE sequence = source), ${NO_ID});
      END`,
    },
    {
      // `mark` is what `highest_used_id` gave before the draw. Gives the id above which the drawn ones are new and held,
      // or NULL if DDL is in the way. Until its first renewal the hold also covers the gaps between them.
      name: 'hold_ids',
      parameters: 'table_name text, source regclass, hold uuid, drawn int8[], mark int8',
      attributes: `RETURNS int8 ${IMPATIENT}`,
      access: 'definer',
      body: `DECLARE low int8; high int8;
      BEGIN
        ${REQUIRE_WRITER}
        SELECT min(one), max(one) INTO low, high FROM unnest(drawn) one WHERE one > mark;
        IF high IS NULL THEN RETURN mark; END IF;
        INSERT INTO pgyard.used_id AS used VALUES (source, high, ${NO_ID})
        ON CONFLICT (sequence) DO UPDATE SET highest = greatest(used.highest, high)
        RETURNING greatest(mark, highest_supplied) INTO mark;
        IF high > mark THEN
          INSERT INTO pgyard.id_hold VALUES (hold, source, nummultirange(numrange(greatest(low, mark + 1), high, '[]')), ${EXPIRY});
        END IF;
        RETURN mark;
      EXCEPTION WHEN lock_not_available OR serialization_failure OR unique_violation THEN RETURN NULL;
      END`,
    },
    {
      // Each hold keeps just those ids, and goes if there are none. Gives the holds that still stand.
      name: 'renew_holds',
      parameters: 'holds uuid[], kept nummultirange[]',
      attributes: `RETURNS SETOF uuid LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `
        DELETE FROM pgyard.id_hold WHERE id = ANY (ARRAY(
          SELECT id FROM pgyard.id_hold LEFT JOIN unnest(holds, kept) given(id, left_over) USING (id)
          WHERE login = session_user AND isempty(left_over) OR expires < now() - interval '1 day'
          FOR UPDATE OF id_hold SKIP LOCKED));
        UPDATE pgyard.id_hold h SET ids = ids * left_over, expires = ${EXPIRY} FROM (
          SELECT id, left_over FROM pgyard.id_hold JOIN unnest(holds, kept) given(id, left_over) USING (id)
          WHERE login = session_user AND NOT is_revoked FOR UPDATE OF id_hold SKIP LOCKED) own
        WHERE h.id = own.id RETURNING h.id`,
    },
    {
      // False if DDL is in the way.
      name: 'note_supplied_id',
      parameters: 'table_name text, source regclass, id int8',
      attributes: `RETURNS boolean ${IMPATIENT}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        INSERT INTO pgyard.used_id AS used SELECT source, id, id
        WHERE NOT EXISTS (SELECT FROM pgyard.used_id WHERE sequence = source AND highest_supplied >= id)
        ON CONFLICT (sequence) DO UPDATE
          SET highest = greatest(used.highest, id), highest_supplied = greatest(used.highest_supplied, id);
        RETURN true;
      EXCEPTION WHEN lock_not_available OR serialization_failure THEN RETURN false;
      END`,
    },
    {
      // The holds on any of these ids, as JSON. It revokes those that have expired, and deletes the revoked ones whose
      // writers the caller has seen end. NULL if DDL is in the way.
      name: 'find_holds',
      parameters: 'table_name text, source regclass, wanted int8[], ended uuid[]',
      attributes: `RETURNS json ${IMPATIENT}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        IF NOT EXISTS (SELECT FROM pgyard.id_hold WHERE sequence = source AND ids @> ANY (wanted::numeric[])) THEN RETURN '[]'; END IF;
        DELETE FROM pgyard.id_hold WHERE id = ANY (ended) AND is_revoked;
        UPDATE pgyard.id_hold SET is_revoked = true
        WHERE sequence = source AND expires < clock_timestamp() AND NOT is_revoked AND ids @> ANY (wanted::numeric[]);
        RETURN (
          SELECT coalesce(json_agg(json_build_array(id, held,
            CASE WHEN is_revoked THEN extract(epoch FROM clock_timestamp() - expires) END)), '[]') FROM pgyard.id_hold,
            LATERAL (SELECT array_agg(one::text ORDER BY one) AS held FROM unnest(wanted) one WHERE ids @> one::numeric) hit
          WHERE sequence = source AND held IS NOT NULL);
      EXCEPTION WHEN lock_not_available OR serialization_failure THEN RETURN NULL;
      END`,
    },
    {
      // For the tables that this transaction has truncated and whose sequences it has restarted.
      name: 'forget_used_ids',
      parameters: '',
      attributes: `RETURNS void LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `
        WITH locked AS (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock')
        DELETE FROM pgyard.used_id WHERE sequence::oid IN (TABLE locked) AND NOT EXISTS (
          SELECT FROM pg_depend JOIN pg_attrdef f ON classid = 'pg_attrdef'::regclass AND f.oid = objid
          WHERE refobjid = sequence AND adrelid NOT IN (TABLE locked))`,
    },
  ],
};
