import { OWN_PATH, type SupportPart } from './support-part';

/** The roles that `login` can become. The caller of a function with its owner's rights is known only by its login. */
export const rolesOf = (login: string): string =>
  `(SELECT oid FROM pg_roles WHERE pg_has_role(${login}, oid, 'MEMBER'))`;

const mayRead = (role: string, table: string): string => `has_any_column_privilege(${role}, ${table}, 'SELECT')`;
const mayWrite = (role: string, table: string): string =>
  `(has_any_column_privilege(${role}, ${table}, 'INSERT, UPDATE') OR has_table_privilege(${role}, ${table}, 'DELETE, TRUNCATE'))`;
const isOwnObject = (catalog: string, alias: string): string =>
  `${alias}.oid >= 16384 AND NOT EXISTS (
    SELECT FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ${alias}.oid AND deptype = 'e')`;

/** The owners of the views and functions that `r` can use and that run with their owner's rights. */
const LENDERS = `
  SELECT relowner AS owner FROM pg_class v WHERE relkind = 'v' AND ${isOwnObject('pg_class', 'v')}
    AND (${mayRead('r.oid', 'v.oid')} OR ${mayWrite('r.oid', 'v.oid')}) AND has_schema_privilege(r.oid, relnamespace, 'USAGE')
  UNION ALL
  SELECT proowner FROM pg_proc f WHERE prosecdef AND ${isOwnObject('pg_proc', 'f')} AND pronamespace <> 'pgyard'::regnamespace
    AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
    AND has_function_privilege(r.oid, f.oid, 'EXECUTE') AND has_schema_privilege(r.oid, pronamespace, 'USAGE')`;

// The planner's estimates for these are high enough to start the JIT.
const QUESTION = `RETURNS boolean LANGUAGE plpgsql STABLE ${OWN_PATH} SET jit = off`;

/** Functions that test a role's rights. The others use them to tell a router's role from one that can only connect. */
export const ROLES: SupportPart = {
  tables:
    'CREATE TABLE IF NOT EXISTS pgyard.listed (schema_name name, table_name name, PRIMARY KEY (schema_name, table_name))',
  functions: [
    {
      name: 'is_owner',
      parameters: 'login name',
      attributes: QUESTION,
      access: 'private',
      body: `BEGIN RETURN pg_has_role(login, (SELECT relowner FROM pg_class WHERE oid = 'pgyard.listed'::regclass), 'MEMBER'); END`,
    },
    {
      name: 'has_listed_right',
      parameters: 'login name, to_write boolean',
      attributes: QUESTION,
      access: 'private',
      body: `BEGIN
        RETURN pgyard.is_owner(login) OR EXISTS (
          WITH RECURSIVE tree(oid) AS (
            SELECT c.oid FROM pgyard.listed JOIN pg_namespace n ON nspname = schema_name
            JOIN pg_class c ON relnamespace = n.oid AND relname = table_name
            UNION SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid)
          SELECT FROM tree, ${rolesOf('login')} r
          WHERE ${mayWrite('r.oid', 'tree.oid')} OR NOT to_write AND ${mayRead('r.oid', 'tree.oid')});
      END`,
    },
    {
      name: 'reaches_listed',
      parameters: 'login name',
      attributes: QUESTION,
      access: 'private',
      body: 'BEGIN RETURN pgyard.reaches_listed(login, false); END',
    },
    {
      name: 'reaches_listed',
      parameters: 'login name, to_write boolean',
      attributes: QUESTION,
      access: 'private',
      body: `DECLARE seen name[] := '{}'; pending name[] := ARRAY[login];
      BEGIN
        WHILE pending <> '{}' LOOP
          IF EXISTS (SELECT FROM unnest(pending) one WHERE pgyard.has_listed_right(one, to_write)) THEN RETURN true; END IF;
          seen := seen || pending;
          pending := ARRAY(
            SELECT pg_get_userbyid(owner) FROM unnest(pending) one, LATERAL ${rolesOf('one')} r, LATERAL (${LENDERS}) lender
            EXCEPT SELECT unnest(seen));
        END LOOP;
        RETURN false;
      END`,
    },
    {
      name: 'may_change_anything',
      parameters: 'login name',
      attributes: QUESTION,
      access: 'private',
      body: `BEGIN
        IF pgyard.has_listed_right(login, true) THEN RETURN true; END IF;
        RETURN EXISTS (SELECT FROM ${rolesOf('login')} r WHERE
          EXISTS (SELECT FROM pg_class c WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'f') AND relpersistence <> 't'
            AND ${mayWrite('r.oid', 'c.oid')})
          OR EXISTS (SELECT FROM pg_namespace n WHERE nspname !~ '^pg_' AND has_schema_privilege(r.oid, n.oid, 'CREATE'))
          OR has_database_privilege(r.oid, current_database(), 'CREATE')
          OR (SELECT rolcreaterole OR rolcreatedb FROM pg_roles WHERE oid = r.oid)
          OR EXISTS (SELECT FROM pg_proc f JOIN pg_namespace n ON n.oid = pronamespace
            WHERE f.oid >= 16384 AND nspname !~ '^(pg_|pgyard$)'
              AND (proowner = r.oid OR prosecdef AND has_function_privilege(r.oid, f.oid, 'EXECUTE'))));
      END`,
    },
  ],
};
