import { OWN_PATH, unlessColumn, type SupportPart } from './support-part';

/** A local setting that holds a secret. A sealed transaction id is the hash of that secret. */
export const DECISION_SECRET = 'pgyard.secret';

// A uuid of version 8. Routers of earlier releases make random ones, of version 4, which are judged by their role.
const IS_SEALED = `substr(id::text, 15, 1) = '8'`;
const HASH_OF_SECRET = `overlay(left(encode(sha256(convert_to(current_setting('${DECISION_SECRET}', true), 'UTF8')), 'hex'), 32)
  PLACING '8' FROM 13)::uuid`;

/** The rows that say which commits across shards took place. docs/security.md says whose rows count. */
export const DECISIONS: SupportPart = {
  // The defaults are set in a second step, so that earlier rows keep NULL, while a call that waited for the lock
  // records its role.
  tables: `
    CREATE TABLE IF NOT EXISTS pgyard.decision (id uuid PRIMARY KEY, decided_at timestamptz NOT NULL DEFAULT clock_timestamp());
    ${unlessColumn(
      'pgyard.decision',
      'login',
      `ALTER TABLE pgyard.decision ADD login name, ADD acting_as name;
       ALTER TABLE pgyard.decision ALTER login SET DEFAULT session_user,
         ALTER acting_as SET DEFAULT nullif(current_setting('role'), 'none');
       CREATE INDEX IF NOT EXISTS decision_age ON pgyard.decision (decided_at)`,
    )}`,
  functions: [
    {
      name: 'decide',
      parameters: 'id uuid',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        IF ${IS_SEALED} THEN
          IF id IS DISTINCT FROM ${HASH_OF_SECRET} THEN
            RAISE insufficient_privilege USING MESSAGE = 'only the router that began a commit across shards may decide it',
              HINT = 'To finish one that was left, run "pgyard recover".';
          END IF;
        ELSIF NOT pgyard.may_change_anything(session_user) THEN
          RAISE insufficient_privilege USING
            MESSAGE = format('role "%s" may change nothing in this database, so it may not decide a commit', session_user),
            HINT = 'To finish one that was left, run "pgyard recover".';
        END IF;
        INSERT INTO pgyard.decision (id) VALUES (decide.id);
      END`,
    },
    {
      // NULL while the coordinator is committing. Routers of earlier releases pass no `preparer`, so it may be NULL.
      name: 'outcome_of',
      parameters: 'id uuid, preparer name',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH} SET lock_timeout = '500ms'`,
      access: 'definer',
      body: `DECLARE made pgyard.decision;
      BEGIN
        -- The insert waits for a deciding transaction that is still open, which a SELECT would take for a rollback.
        BEGIN
          INSERT INTO pgyard.decision (id) VALUES (outcome_of.id);
          RAISE SQLSTATE 'P0002';
        EXCEPTION
          WHEN unique_violation THEN SELECT * INTO made FROM pgyard.decision d WHERE d.id = outcome_of.id;
          WHEN no_data_found THEN RETURN false;
          WHEN lock_not_available THEN RETURN NULL;
        END;
        IF made.id IS NULL THEN RETURN NULL; END IF;
        IF ${IS_SEALED} OR made.login IS NULL OR made.login IN (session_user, preparer) OR made.acting_as = preparer THEN
          RETURN true;
        END IF;
        IF EXISTS (SELECT FROM pg_roles WHERE rolname = made.login) THEN
          IF pgyard.is_owner(made.login)
            OR EXISTS (SELECT FROM pg_roles WHERE rolname = preparer AND pg_has_role(made.login, oid, 'MEMBER')) THEN
            RETURN true;
          END IF;
          IF NOT pgyard.has_listed_right(made.login, true) THEN RETURN CASE WHEN preparer IS NOT NULL THEN false END; END IF;
          IF preparer IS NULL AND pg_has_role(session_user, made.login, 'MEMBER') THEN RETURN true; END IF;
        END IF;
        IF preparer IS NULL THEN RETURN NULL; END IF;
        -- One pool may have a role for each shard, so this may well be its decision.
        RAISE insufficient_privilege USING MESSAGE = format(
          'role "%s" prepared it and role "%s" decided it. If one pool uses both, run COMMIT PREPARED, and otherwise ROLLBACK PREPARED',
          preparer, made.login);
      END`,
    },
    {
      name: 'was_committed',
      parameters: 'id uuid',
      attributes: `RETURNS boolean LANGUAGE sql ${OWN_PATH}`,
      access: 'invoker',
      body: 'SELECT pgyard.outcome_of(id, NULL)',
    },
    {
      name: 'forget_decisions',
      parameters: 'still_needed uuid[]',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      // Rows whose role has been dropped would otherwise stay for ever.
      body: `DECLARE
        own name[] := ARRAY(SELECT rolname FROM pg_roles WHERE pg_has_role(session_user, oid, 'MEMBER'));
        takes_orphans boolean := pgyard.has_listed_right(session_user, true);
      BEGIN
        DELETE FROM pgyard.decision WHERE id IN (
          SELECT id FROM pgyard.decision WHERE decided_at < now() - interval '15 minutes' AND id <> ALL (still_needed)
            AND (login = ANY (own) OR takes_orphans AND NOT EXISTS (SELECT FROM pg_roles WHERE rolname = login))
          LIMIT 100000 FOR UPDATE SKIP LOCKED);
      END`,
    },
  ],
};
