import { rolesOf } from './role-sql';
import { OWN_PATH, type SupportPart } from './support-part';

/** A local setting: `capture` while a router writes a reference table at home, `apply` while it repeats that elsewhere. */
export const REFERENCE_MODE = 'pgyard.reference';

const TAKE = 'DELETE FROM pgyard.reference_change WHERE transaction_id = pg_current_xact_id_if_assigned() RETURNING *';

const callerMay = (right: string): string =>
  `EXISTS (SELECT FROM ${rolesOf('session_user')} r WHERE has_column_privilege(r.oid, attrelid, attnum, '${right}'))`;
const COLUMNS = `SELECT attrelid, attname, row_number() OVER (PARTITION BY attrelid ORDER BY attnum) AS number,
    ${callerMay('SELECT')} AS is_readable, ${callerMay('UPDATE')} AS is_writable,
    coalesce((SELECT attnum = ANY (conkey) OR condeferrable AND attgenerated = '' FROM pg_constraint
      WHERE conrelid = attrelid AND contype = 'p'), attgenerated = '') AS names_row,
    attgenerated <> '' AS is_generated
  FROM pg_attribute WHERE attrelid = ANY (changed) AND attnum > 0 AND NOT attisdropped`;

/** The fields of a record as PostgreSQL prints them, quotes and all. An empty one is NULL. */
const fieldsOf = (record: string): string =>
  `ARRAY(SELECT field[1] FROM regexp_matches(${record}, '[(,]((?:"[^"]*")+|[^,)"]*)', 'g') field)`;

// A router needs what names a row, which columns changed, and their new values. Whatever else the role may not read
// becomes NULL, or an old value that differs from the new one.
const TAKE_MASKED = `
  WITH taken AS (${TAKE}), columns AS MATERIALIZED (${COLUMNS}),
  fields AS (
    SELECT position, relation, number, attname, is_readable, is_writable, names_row, is_generated, was, becomes,
      bool_or(was <> becomes) OVER (PARTITION BY relation, number) AS is_set,
      bool_or(was <> becomes) OVER (PARTITION BY relation, number, becomes) AS is_set_to_this
    FROM taken, unnest(${fieldsOf('taken.old_row')}, ${fieldsOf('taken.new_row')}) WITH ORDINALITY f(was, becomes, number)
    JOIN columns USING (number) WHERE attrelid = relation),
  masked AS (
    SELECT position, relation, number,
      CASE WHEN is_readable OR was IS NULL THEN was WHEN names_row THEN pgyard.refuse_hidden(relation, attname)
        WHEN is_set AND is_writable AND becomes = '' THEN '""' ELSE '' END AS was,
      CASE WHEN is_readable OR was IS NULL OR becomes IS NULL THEN becomes
        WHEN is_generated OR NOT is_set THEN '' WHEN is_writable AND is_set_to_this THEN becomes
        ELSE pgyard.refuse_hidden(relation, attname) END AS becomes
    FROM fields)
  SELECT nspname, relname, '(' || string_agg(was, ',' ORDER BY number) || ')', '(' || string_agg(becomes, ',' ORDER BY number) || ')'
  FROM masked JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace
  GROUP BY position, nspname, relname ORDER BY position`;

/** How a router learns which rows of reference tables its statement changed on the home shard. */
export const REFERENCE_CHANGES: SupportPart = {
  tables: `
    CREATE UNLOGGED TABLE IF NOT EXISTS pgyard.reference_change (
      position bigint NOT NULL, transaction_id xid8 NOT NULL, relation regclass NOT NULL,
      old_row text, new_row text);
    DO $$ BEGIN
      IF to_regclass('pgyard.reference_change_owner') IS NULL THEN
        CREATE INDEX reference_change_owner ON pgyard.reference_change (transaction_id);
      END IF;
    END $$`,
  functions: [
    {
      name: 'record_change',
      parameters: '',
      // The settings make each value print so that it reads back exactly, whatever the reader's own are.
      attributes: `RETURNS trigger LANGUAGE plpgsql ${OWN_PATH}
        SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3`,
      access: 'definer',
      body: `BEGIN
        IF current_setting('${REFERENCE_MODE}', true) = 'capture' THEN
          IF starts_with(TG_TABLE_SCHEMA, 'pg_temp') THEN RETURN NULL; END IF;
          -- Not a sequence, which would change the caller's lastval(). Not a cast, which a table's owner can define.
          INSERT INTO pgyard.reference_change VALUES (
            set_config('pgyard.position', (concat('0', current_setting('pgyard.position', true))::bigint + 1)::text, true)::bigint,
            pg_current_xact_id(), TG_RELID, nullif(concat(OLD), ''), nullif(concat(NEW), ''));
        ELSIF current_setting('${REFERENCE_MODE}', true) IS DISTINCT FROM 'apply' AND pg_trigger_depth() > 1 THEN
          RAISE feature_not_supported USING
            MESSAGE = format('a trigger would change only one copy of the reference table "%s"', TG_TABLE_NAME),
            HINT = 'Change it with a statement of its own.';
        END IF;
        RETURN NULL;
      END`,
    },
    {
      name: 'refuse_hidden',
      parameters: 'relation regclass, column_name name',
      attributes: `RETURNS text LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'private',
      body: `BEGIN
        IF (SELECT jsonb_array_length(document -> 'shards') = 1 FROM pgyard.map) THEN RETURN '""'; END IF;
        RAISE insufficient_privilege USING
          MESSAGE = format('copying this change of the reference table %s to the other shards takes its column "%s", which this role may not read', relation, column_name),
          HINT = 'Grant SELECT on that column.';
      END`,
    },
    {
      name: 'take_changes',
      parameters: '',
      attributes: `RETURNS TABLE (schema_name name, table_name name, old_row text, new_row text) LANGUAGE plpgsql
        ${OWN_PATH} SET jit = off`,
      access: 'definer',
      body: `DECLARE changed oid[] := ARRAY(
        SELECT DISTINCT relation FROM pgyard.reference_change WHERE transaction_id = pg_current_xact_id_if_assigned());
      BEGIN
        IF EXISTS (SELECT FROM unnest(changed) relation WHERE NOT has_table_privilege(session_user, relation, 'SELECT')) THEN
          RETURN QUERY ${TAKE_MASKED};
        ELSE
          RETURN QUERY WITH taken AS (${TAKE})
            SELECT nspname, relname, taken.old_row, taken.new_row
            FROM taken JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace ORDER BY position;
        END IF;
      END`,
    },
  ],
};
