import { OWN_PATH, type SupportPart } from './support-part';

/** A local setting: on while a router takes what is meant for the home shard from the work log. */
export const RELAY_SETTING = 'pgyard.relay';
/** Stand in the work log where other entries have the name of a trigger. */
export const RELAYED_NOTIFICATION = 'PGYARD_notification';
export const RELAYED_ROW = 'PGYARD_row';

// No router reads the log once it has sent COMMIT.
export const IS_RELAYING_SQL = `(coalesce(current_setting('${RELAY_SETTING}', true), '') = 'on' AND current_query() <> 'commit')`;

/** Both run with the caller's rights, and so does the router when it repeats what they have logged. */
export const RELAY: SupportPart = {
  functions: [
    {
      name: 'relay_notification',
      parameters: 'text, text',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `BEGIN
        IF NOT ${IS_RELAYING_SQL} THEN PERFORM pg_catalog.pg_notify($1, $2); RETURN; END IF;
        IF coalesce($1, '') = '' OR octet_length($1) > 63 OR octet_length($2) >= 8000 THEN
          PERFORM pg_catalog.pg_notify($1, $2);
        END IF;
        PERFORM pgyard.log_work(0, '${RELAYED_NOTIFICATION}', json_build_array($1, $2));
      END`,
    },
    {
      // A role must not be shown, and trusted with, a row that it could not have inserted itself.
      name: 'relay_row',
      parameters: 'relation oid, new_row anyelement',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}
        SET DateStyle = ISO SET IntervalStyle = iso_8601 SET extra_float_digits = 3`,
      access: 'invoker',
      body: `DECLARE root oid := coalesce(pg_partition_root(relation), relation);
      BEGIN
        IF NOT has_table_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), root, 'INSERT') THEN
          RAISE insufficient_privilege USING
            MESSAGE = format('pgyard takes new rows of %s to the home shard as the role of the session, which may not insert them', root::regclass),
            HINT = 'Grant it INSERT on the table and USAGE on its sequences, or shard the table like the one whose trigger fills it.';
        END IF;
        PERFORM pgyard.log_work(0, '${RELAYED_ROW}', json_build_array(nspname, relname, ARRAY(
          SELECT attname FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum
        ), format('%s', new_row))) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = root;
      END`,
    },
  ],
};
