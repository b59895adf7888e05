import { IDS_PAYLOAD, SCHEMA_CHANNEL } from '../catalog/schema-channel';
import { REQUIRE_WRITER } from './claim-store-sql';
import { OWN_PATH, type SupportPart } from './support-part';

/**
 * The highest id that has been drawn from each sequence, or supplied in the place of one. An id that is drawn above it
 * is certainly new, and so needs no claim.
 */
export const USED_IDS: SupportPart = {
  tables: 'CREATE TABLE IF NOT EXISTS pgyard.used_id (sequence regclass PRIMARY KEY, highest int8 NOT NULL)',
  functions: [
    {
      name: 'highest_used_id',
      parameters: 'table_name text, source regclass',
      attributes: `RETURNS int8 LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        RETURN coalesce((SELECT highest FROM pgyard.used_id WHERE sequence = source), '-9223372036854775808');
      END`,
    },
    {
      // False if a transaction with DDL is in the way.
      name: 'note_used_id',
      parameters: 'table_name text, source regclass, id int8, is_supplied boolean',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH} SET lock_timeout = '100ms'`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_WRITER}
        INSERT INTO pgyard.used_id AS used SELECT source, id
        WHERE NOT EXISTS (SELECT FROM pgyard.used_id WHERE sequence = source AND highest >= id)
        ON CONFLICT (sequence) DO UPDATE SET highest = greatest(used.highest, id);
        IF is_supplied THEN PERFORM pg_notify('${SCHEMA_CHANNEL}', concat('${IDS_PAYLOAD}', id, ' ', source)); END IF;
        RETURN true;
      EXCEPTION WHEN lock_not_available OR serialization_failure THEN RETURN false;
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
