import { rolesOf } from './role-sql';
import { OWN_PATH, type SupportPart } from './support-part';

/** The `constraint` of the error with which a shard turns away claims that it may no longer own. */
export const OLD_MAP_CONSTRAINT = 'pgyard_old_map';

/** Each promotion starts a new one. */
export const OWN_TIMELINE_SQL = 'left(pg_walfile_name(pg_current_wal_lsn()), 8)';

const mayWrite = (role: string): string =>
  `has_any_column_privilege(${role}, to_regclass(table_name), 'INSERT, UPDATE')`;

/** The first test is the quick one. */
export const REQUIRE_WRITER = `IF ${mayWrite('session_user')} IS NOT TRUE THEN
    IF NOT pgyard.may_claim(table_name) THEN
      RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', table_name);
    END IF;
  END IF;`;

/** For each checked value, which shard keys may have a row with it. docs/unique-constraints.md says how that is used. */
export const CLAIM_STORE: SupportPart = {
  tables: `
    CREATE TABLE IF NOT EXISTS pgyard.claim (
      hash int8, table_id int4, index_id text NOT NULL, holders text[] NOT NULL, PRIMARY KEY (hash, table_id));
    -- The timeline on which no claim was known to be missing.
    CREATE TABLE IF NOT EXISTS pgyard.claim_timeline (
      singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton), timeline text NOT NULL);
    INSERT INTO pgyard.claim_timeline VALUES (true, ${OWN_TIMELINE_SQL}) ON CONFLICT DO NOTHING`,
  functions: [
    {
      // Triggers, cascades, views and functions write tables for roles that may not. A table that is not there may be
      // one that the caller is creating.
      name: 'may_claim',
      parameters: 'table_name text',
      attributes: `RETURNS boolean LANGUAGE plpgsql STABLE ${OWN_PATH} SET jit = off`,
      access: 'private',
      body: `BEGIN
        IF EXISTS (SELECT FROM ${rolesOf('session_user')} r WHERE ${mayWrite('r.oid')}) THEN RETURN true; END IF;
        IF to_regclass(table_name) IS NULL THEN RETURN pgyard.may_change_anything(session_user); END IF;
        RETURN pgyard.reaches_listed(session_user, true);
      END`,
    },
    {
      // A mover's pause locks the table, and its cutover raises the minimum version before that lock goes.
      name: 'swap_claims',
      parameters: 'map_version int8, table_name text, index_id text, hashes int8[], expected text[], wanted text[]',
      attributes: `RETURNS text LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE own_table int4 := hashtext(table_name); held text[]; others text[] := '{}';
      BEGIN
        ${REQUIRE_WRITER}
        IF current_setting('synchronous_commit') = 'off' THEN PERFORM set_config('synchronous_commit', 'on', true); END IF;
        FOR at IN 1 .. cardinality(hashes) LOOP
          IF expected[at] = wanted[at] THEN NULL;
          ELSIF expected[at] = '{}' THEN
            INSERT INTO pgyard.claim VALUES (hashes[at], own_table, index_id, wanted[at]::text[]) ON CONFLICT DO NOTHING;
            CONTINUE WHEN FOUND;
          ELSIF wanted[at] = '{}' THEN
            DELETE FROM pgyard.claim WHERE hash = hashes[at] AND table_id = own_table AND holders = expected[at]::text[];
            CONTINUE WHEN FOUND;
          ELSE
            UPDATE pgyard.claim SET holders = wanted[at]::text[]
            WHERE hash = hashes[at] AND table_id = own_table AND holders = expected[at]::text[];
            CONTINUE WHEN FOUND;
          END IF;
          SELECT holders INTO held FROM pgyard.claim WHERE hash = hashes[at] AND table_id = own_table;
          others := others || json_build_array(at - 1, coalesce(held, '{}'))::text;
        END LOOP;
        IF EXISTS (SELECT FROM pgyard.fence WHERE floor > map_version) THEN
          RAISE object_not_in_prerequisite_state USING MESSAGE = 'these claims were placed by an old map', CONSTRAINT = '${OLD_MAP_CONSTRAINT}';
        END IF;
        RETURN '[' || array_to_string(others, ',') || ']';
      END`,
    },
    {
      // What most swaps come to. False if it takes more. The caller's session is READ COMMITTED, and commits durably.
      name: 'add_claim',
      parameters: 'map_version int8, table_name text, index_id text, new_hash int8, holder text',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        INSERT INTO pgyard.claim SELECT new_hash, hashtext(table_name), index_id, ARRAY[holder] FROM pgyard.fence
        WHERE floor <= map_version AND ${mayWrite('session_user')} ON CONFLICT DO NOTHING;
        RETURN FOUND;
      END`,
    },
    {
      // The value's holders, as JSON.
      name: 'look_up',
      parameters: 'table_name text, value_hash int8',
      attributes: `RETURNS json LANGUAGE plpgsql STABLE ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE held json;
      BEGIN
        IF has_any_column_privilege(session_user, to_regclass(table_name), 'SELECT') IS NOT TRUE THEN
          IF NOT pgyard.reaches_listed(session_user) THEN RETURN NULL; END IF;
        END IF;
        SELECT array_to_json(holders) INTO held FROM pgyard.claim WHERE hash = value_hash AND table_id = hashtext(table_name);
        RETURN held;
      END`,
    },
    {
      name: 'claim_status',
      parameters: 'OUT has_unclaimed boolean, OUT has_log boolean, OUT was_promoted boolean',
      attributes: `LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `SELECT EXISTS (SELECT FROM pgyard.claim_log WHERE NOT is_release), EXISTS (SELECT FROM pgyard.claim_log),
        EXISTS (SELECT FROM pgyard.claim_timeline WHERE timeline <> ${OWN_TIMELINE_SQL})`,
    },
  ],
};
