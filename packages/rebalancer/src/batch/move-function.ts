import { escapeLiteral } from 'pg';

/** It runs as the mover, since those who write a table need no rights on the other tables that it uses. */
export const AS_MOVER =
  'LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off';

/** Makes a trigger function that no other role can attach to a table. */
export function triggerFunctionSql(name: string, body: string): string {
  return `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger ${AS_MOVER} AS ${escapeLiteral(body)};
    ${keepPrivateSql('FUNCTION', name)}`;
}

/** Default privileges may have given other roles rights, through which their code could run as the mover. */
export function keepPrivateSql(kind: 'FUNCTION' | 'TABLE', name: string): string {
  const grantees =
    kind === 'TABLE'
      ? `pg_class, aclexplode(relacl) WHERE oid = '${name}'::regclass AND grantee <> relowner`
      : `pg_proc, aclexplode(proacl) WHERE oid = '${name}'::regproc AND grantee <> proowner`;
  return `REVOKE ALL ON ${kind} ${name} FROM PUBLIC;
    DO $$ DECLARE other regrole; BEGIN
      FOR other IN SELECT DISTINCT grantee FROM ${grantees}
      LOOP EXECUTE format('REVOKE ALL ON ${kind} ${name} FROM %s', other); END LOOP;
    END $$`;
}
