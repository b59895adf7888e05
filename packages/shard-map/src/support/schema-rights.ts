import type { Queryable } from '../catalog/catalog';
import { queryJson } from './catalog-path';
import { SUPPORT_FUNCTIONS } from './support-sql';

/** Routers connect as the application's role, so every role may read these. */
const READABLE = ['identity', 'map', 'fence'];
const CALLABLE = [
  'owns',
  'owns_citext',
  ...SUPPORT_FUNCTIONS.filter(({ access }) => access !== 'private').map(({ name }) => name),
];
const PRIVATE = SUPPORT_FUNCTIONS.filter(({ access }) => access === 'private').map(({ name }) => name);

/** Defines `objects`: schema pgyard and what is in it. `wanted` is the right that every role must have on each. */
const OBJECTS_SQL = `
  WITH home AS (SELECT * FROM pg_namespace WHERE nspname = 'pgyard'),
  objects(kind, name, owner, acl, wanted) AS (
    SELECT 'SCHEMA', 'pgyard', nspowner, coalesce(nspacl, acldefault('n', nspowner)), 'USAGE' FROM home
    UNION ALL
    SELECT 'TABLE', format('pgyard.%I', relname), relowner,
      coalesce(relacl, acldefault('r', relowner)) || ARRAY(SELECT unnest(attacl) FROM pg_attribute WHERE attrelid = c.oid),
      CASE WHEN relname = ANY ($1) THEN 'SELECT' END
    FROM pg_class c JOIN home ON relnamespace = home.oid WHERE relkind = 'r'
    UNION ALL
    SELECT 'FUNCTION', f.oid::regprocedure::text, proowner, coalesce(proacl, acldefault('f', proowner)),
      CASE WHEN proname = ANY ($2) THEN 'EXECUTE' END
    FROM pg_proc f JOIN home ON pronamespace = home.oid WHERE proname = ANY ($2 || $3::name[]))`;

// Default privileges may have granted rights on a new table. SELECT is left alone: it is harmless, and backups need it.
const CORRECTIONS_SQL = `${OBJECTS_SQL}
  SELECT DISTINCT to_json(format('REVOKE %s ON %s %s FROM %s CASCADE', privilege_type, kind, name,
    CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END))::text AS found
  FROM objects, unnest(acl) item, aclexplode(ARRAY[item])
  WHERE privilege_type NOT IN ('SELECT', 'USAGE') AND privilege_type IS DISTINCT FROM wanted
    AND grantee NOT IN (SELECT owner FROM objects)
  UNION ALL
  SELECT to_json(format('GRANT %s ON %s %s TO PUBLIC', wanted, kind, name))::text FROM objects
  WHERE wanted IS NOT NULL
    AND NOT EXISTS (SELECT FROM unnest(acl) item, aclexplode(ARRAY[item]) WHERE grantee = 0 AND privilege_type = wanted)`;

// A superuser may run init after another role did. New objects go to the first role, whose functions must use them.
const HANDOVERS_SQL = `${OBJECTS_SQL}
  SELECT to_json(format('ALTER %s %s OWNER TO %s', o.kind, o.name, first.owner::regrole))::text AS found
  FROM objects o, objects first
  WHERE first.name = 'pgyard.identity' AND o.kind <> 'SCHEMA' AND o.owner <> first.owner
    AND pg_get_userbyid(o.owner) = current_user AND pg_has_role(first.owner, 'USAGE')`;

/** The statements that would give every role just the rights in schema `pgyard` that routers need. */
export function rightsToCorrect(db: Queryable): Promise<string[]> {
  return queryJson<string>(db, CORRECTIONS_SQL, [READABLE, CALLABLE, PRIVATE]);
}

/** Call it in the transaction that creates something in schema `pgyard`. */
export async function correctRights(db: Queryable): Promise<void> {
  for (const sql of await queryJson<string>(db, HANDOVERS_SQL, [READABLE, CALLABLE, PRIVATE])) await db.query(sql);
  const corrections = await rightsToCorrect(db);
  if (corrections.length > 0) await db.query(corrections.join(';\n'));
}
