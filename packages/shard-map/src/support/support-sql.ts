import { MOVE_SQL } from './move-sql';

/** The `constraint` of the error with which a shard rejects a row that it does not own. */
export const OWNERSHIP_CONSTRAINT = 'pgyard_ownership';
/** A local setting: `capture` while a router writes a reference table at home, `apply` while it repeats that elsewhere. */
export const REFERENCE_MODE = 'pgyard.reference';

const DEFINER = 'SECURITY DEFINER SET search_path = pg_catalog, pg_temp';

// Routers connect as the application's role, so they reach these tables through functions that every role may call.
const DECISIONS = `
  CREATE TABLE IF NOT EXISTS pgyard.decision (id uuid PRIMARY KEY, decided_at timestamptz NOT NULL DEFAULT clock_timestamp());
  CREATE INDEX IF NOT EXISTS decision_age ON pgyard.decision (decided_at);

  CREATE OR REPLACE FUNCTION pgyard.decide(id uuid) RETURNS void LANGUAGE plpgsql ${DEFINER} AS $$
  BEGIN INSERT INTO pgyard.decision (id) VALUES (decide.id); END $$;

  -- The insert waits for a deciding transaction that is still open, which a SELECT would take for a rollback.
  CREATE OR REPLACE FUNCTION pgyard.was_committed(id uuid) RETURNS boolean LANGUAGE plpgsql ${DEFINER}
  SET lock_timeout = '500ms' AS $$
  BEGIN
    INSERT INTO pgyard.decision (id) VALUES (was_committed.id);
    RAISE SQLSTATE 'P0002';
  EXCEPTION
    WHEN unique_violation THEN RETURN true;
    WHEN no_data_found THEN RETURN false;
    WHEN lock_not_available THEN RETURN NULL;
  END $$;

  CREATE OR REPLACE FUNCTION pgyard.forget_decisions(still_needed uuid[]) RETURNS void LANGUAGE sql ${DEFINER} AS $$
    DELETE FROM pgyard.decision WHERE id IN (
      SELECT id FROM pgyard.decision WHERE decided_at < now() - interval '15 minutes' AND id <> ALL (still_needed)
      LIMIT 100000 FOR UPDATE SKIP LOCKED) $$`;

const WAITS = `
  CREATE UNLOGGED TABLE IF NOT EXISTS pgyard.wait (id text PRIMARY KEY, backends text[] NOT NULL, reported_at timestamptz NOT NULL);

  CREATE OR REPLACE FUNCTION pgyard.report_wait(id text, backends text[]) RETURNS SETOF pgyard.wait LANGUAGE sql ${DEFINER} AS $$
    DELETE FROM pgyard.wait WHERE id IN (
      SELECT id FROM pgyard.wait WHERE reported_at < now() - interval '1 minute' FOR UPDATE SKIP LOCKED);
    INSERT INTO pgyard.wait VALUES ($1, $2, now()) ON CONFLICT (id) DO UPDATE SET backends = $2, reported_at = now();
    SELECT * FROM pgyard.wait WHERE reported_at > now() - interval '2 seconds' $$`;

// Inserting into an identity column takes no right on its sequence, so drawing its values must not either.
const IDS = `
  CREATE OR REPLACE FUNCTION pgyard.next_identities(target regclass, column_name text, count int) RETURNS SETOF bigint
  LANGUAGE plpgsql ${DEFINER} AS $$
  BEGIN
    IF NOT EXISTS (SELECT FROM pg_roles r WHERE pg_has_role(session_user, r.oid, 'MEMBER')
                   AND has_any_column_privilege(r.oid, target, 'INSERT')) THEN
      RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', target);
    END IF;
    RETURN QUERY SELECT nextval(pg_get_serial_sequence(target::text, column_name)) FROM generate_series(1, count);
  END $$`;

const GUARD = `
  CREATE OR REPLACE FUNCTION pgyard.reject_row() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
  BEGIN
    RAISE check_violation USING CONSTRAINT = '${OWNERSHIP_CONSTRAINT}', SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME,
      MESSAGE = format('shard "%s" does not own this row of "%s"', (SELECT shard FROM pgyard.identity), TG_TABLE_NAME),
      HINT = CASE WHEN TG_NARGS = 0 THEN 'The table lives on the home shard. To use it from here, list it in pgyard.json.'
        ELSE format('Its shard key "%s" is NULL or belongs to another shard. Write it through a pgyard pool, with a plain INSERT.', TG_ARGV[0]) END;
  END $$`;

const REFERENCE_CHANGES = `
  CREATE UNLOGGED TABLE IF NOT EXISTS pgyard.reference_change (
    position bigint NOT NULL, transaction_id xid8 NOT NULL, relation regclass NOT NULL,
    old_row text, new_row text);
  CREATE INDEX IF NOT EXISTS reference_change_owner ON pgyard.reference_change (transaction_id);

  -- The settings make each value print so that it reads back exactly, whatever the reader's own are.
  CREATE OR REPLACE FUNCTION pgyard.record_change() RETURNS trigger LANGUAGE plpgsql ${DEFINER}
  SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3 AS $$
  BEGIN
    IF current_setting('${REFERENCE_MODE}', true) = 'capture' THEN
      -- Not a sequence, which would change the caller's lastval().
      INSERT INTO pgyard.reference_change VALUES (
        set_config('pgyard.position', (concat('0', current_setting('pgyard.position', true))::bigint + 1)::text, true)::bigint,
        pg_current_xact_id(), TG_RELID, OLD::text, NEW::text);
    ELSIF current_setting('${REFERENCE_MODE}', true) IS DISTINCT FROM 'apply' AND pg_trigger_depth() > 1 THEN
      RAISE feature_not_supported USING
        MESSAGE = format('a trigger would change only one copy of the reference table "%s"', TG_TABLE_NAME),
        HINT = 'Change it with a statement of its own.';
    END IF;
    RETURN NULL;
  END $$;

  CREATE OR REPLACE FUNCTION pgyard.take_changes() RETURNS TABLE (schema_name name, table_name name, old_row text, new_row text)
  LANGUAGE sql ${DEFINER} AS $$
    WITH taken AS (DELETE FROM pgyard.reference_change WHERE transaction_id = pg_current_xact_id_if_assigned() RETURNING *)
    SELECT n.nspname, c.relname, old_row, new_row
    FROM taken JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = c.relnamespace ORDER BY position $$`;

/** The tables and functions that every shard has, whatever the map says. Running it again changes nothing. */
export const SUPPORT_SQL = [
  DECISIONS,
  WAITS,
  IDS,
  GUARD,
  REFERENCE_CHANGES,
  MOVE_SQL,
  'GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA pgyard TO PUBLIC',
].join(';\n');
