import { randomBytes } from 'node:crypto';

import type { MoverConnection } from '../cluster/mover-connection';

/** These record statements inside functions too. */
const NESTED_LOGGERS = `FROM pg_settings WHERE name = 'pg_stat_statements.track' AND setting = 'all'
  OR name = 'pgaudit.log' AND setting NOT IN ('', 'none')`;

/** The settings by which this server would still record the statement, since this role may not turn them off. */
export async function recordingSettings(server: MoverConnection): Promise<string[]> {
  const sql = `SELECT name FROM (SELECT name ${NESTED_LOGGERS}) nested WHERE NOT has_parameter_privilege(name, 'SET')`;
  return (await server.rows<{ name: string }>(sql)).map(({ name }) => name);
}

/**
 * Within a transaction. Runs a statement that holds a password, and keeps its text out of the server's log and of
 * pg_stat_activity, with no right to change what is logged. The text travels as COPY data, which is never logged, and
 * runs as the body of an SQL function, which the context of an error or a warning names but does not quote.
 */
export async function runUnlogged(server: MoverConnection, statement: string): Promise<void> {
  // No other session sees this schema, since it is gone before the commit.
  const schema = `pgyard_scratch_${randomBytes(8).toString('hex')}`;
  await server.query(`
    SELECT set_config(name, 'none', true) FROM (SELECT name ${NESTED_LOGGERS}) nested WHERE has_parameter_privilege(name, 'SET');
    SET LOCAL debug_print_parse = off; SET LOCAL debug_print_rewritten = off; SET LOCAL debug_print_plan = off;
    SET LOCAL check_function_bodies = off;
    CREATE SCHEMA ${schema}; CREATE UNLOGGED TABLE ${schema}.statement (hex text)`);
  await server.load(`COPY ${schema}.statement FROM STDIN`, `${Buffer.from(statement).toString('hex')}\n`);
  await server.query(`
    DO $$ BEGIN
      EXECUTE format('CREATE FUNCTION ${schema}.run() RETURNS void LANGUAGE sql AS %L',
        (SELECT convert_from(decode(hex, 'hex'), 'UTF8') FROM ${schema}.statement));
    EXCEPTION WHEN OTHERS OR query_canceled THEN RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM;
    END $$`);
  await server.query(`SELECT ${schema}.run(); DROP SCHEMA ${schema} CASCADE`);
}
