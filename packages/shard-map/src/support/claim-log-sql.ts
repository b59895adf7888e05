import { OWN_PATH, type SupportPart } from './support-part';

const REQUIRE_WRITER = `IF NOT pgyard.reaches_listed(session_user, true) THEN RETURN; END IF;`;
// To test its rights for each note would cost more than the write, so any role can put one in the log.
const readSql = (isRelease: boolean): string => `
  SELECT array_agg(ctid), array_agg(DISTINCT login) INTO places, logins FROM (
    SELECT ctid, login FROM pgyard.claim_log WHERE is_release = ${isRelease} LIMIT count FOR UPDATE SKIP LOCKED) batch;
  logins := ARRAY(SELECT one FROM unnest(logins) one
    WHERE CASE WHEN EXISTS (SELECT FROM pg_roles WHERE rolname = one) THEN NOT pgyard.reaches_listed(one, true) END);
  RETURN QUERY WITH batch AS (SELECT * FROM pgyard.claim_log WHERE ctid = ANY (places)),
    known AS MATERIALIZED (SELECT index_id, pgyard.about_index(index_id) AS about FROM batch GROUP BY index_id)
  SELECT transaction_id, hash, is_release, CASE WHEN login <> ALL (logins) THEN json_build_array(known.about, key, digest::text)::text END
  FROM batch JOIN known USING (index_id);`;
const IS_NAMED = '(transaction_id, hash) IN (SELECT * FROM unnest(transactions, hashes))';

/** How routers work off what was committed to the log: values that rows gave up, and those of writers outside pgyard. */
export const CLAIM_LOG: SupportPart = {
  functions: [
    {
      // Without the values, which the caller may have no right to read. A note of a role that writes nothing is NULL.
      name: 'read_claim_log',
      parameters: 'count int, with_releases boolean',
      attributes: `RETURNS TABLE (writer xid8, value_hash int8, was_released boolean, head text) LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE places tid[]; logins name[];
      BEGIN
        ${REQUIRE_WRITER}
        ${readSql(false)}
        IF FOUND OR NOT with_releases THEN RETURN; END IF;
        ${readSql(true)}
      END`,
    },
    {
      // Gives the keys of the rows that have each value now. Null stands for a search that failed.
      name: 'find_released',
      parameters: 'table_name text, index_name name, transactions xid8[], hashes int8[]',
      attributes: `RETURNS TABLE (value_hash int8, key text) LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE sought int8[]; wanted json;
      BEGIN
        SELECT array_agg(hash), json_agg(note) INTO sought, wanted FROM pgyard.claim_log WHERE is_release AND ${IS_NAMED};
        RETURN QUERY SELECT sought[(hit ->> 0)::int + 1], hit ->> 1
          FROM json_array_elements(pgyard.find_hidden_values(table_name, index_name, wanted, false)) hit;
      EXCEPTION WHEN OTHERS THEN RETURN NEXT;
      END`,
    },
    {
      name: 'trim_claim_log',
      parameters: 'transactions xid8[], hashes int8[], releases boolean',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        DELETE FROM pgyard.claim_log WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM pgyard.claim_log WHERE is_release = releases AND ${IS_NAMED} FOR UPDATE SKIP LOCKED));
      END`,
    },
  ],
};
