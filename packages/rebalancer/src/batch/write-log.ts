import type { ShardName } from '@pgyard/shard-map';
import { escapeIdentifier } from 'pg';

import { placingColumns, type Listed } from '../cluster/row-key';
import type { BatchRun } from '../run/batch-run';
import { keepPrivateSql, triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';

/** Columns whose values are noted, with those that place the row, whenever a row gains or loses them. */
export interface Logged {
  readonly table: Listed;
  readonly version: 'OLD' | 'NEW';
  readonly columns: readonly string[];
}

/** PL/pgSQL that may refuse the row NEW, when it gains values in these columns. */
export interface Guard {
  readonly table: Listed;
  readonly columns: readonly string[];
  readonly sql: string;
}

const VERSION = 'pgyard_version';

/** The name of a table's log, and of the function that writes it. */
export function logOf({ oid }: Listed): string {
  return `pgyard.pgyard_move_log_${oid}`;
}

/** A FROM item called `w`. */
export function loggedRows({ table, version }: Logged): string {
  return `(SELECT * FROM ${logOf(table)} WHERE ${VERSION} = '${version}') w`;
}

/** Gives each of these tables an empty log and a trigger, in place of any from an earlier batch or run. */
export async function startLogs(
  run: BatchRun,
  shard: ShardName,
  logged: readonly Logged[],
  guards: readonly Guard[],
): Promise<void> {
  for (const table of new Map([...logged, ...guards].map((one) => [one.table.oid, one.table])).values()) {
    const isOwn = (one: Logged | Guard): boolean => one.table.oid === table.oid;
    const log = logOf(table);
    // The name puts it after the foreign keys' own triggers. A partition has its parent's too, hence the OID.
    const trigger = escapeIdentifier(`~PGYARD_log_${table.oid}`);
    const columns = columnsOf(table, [...logged, ...guards].filter(isOwn));
    const body = bodyOf(log, columns, logged.filter(isOwn), guards.filter(isOwn));
    const sql = `DROP TABLE IF EXISTS ${log};
      CREATE UNLOGGED TABLE ${log} AS SELECT ''::text AS ${VERSION}, ${columns.join(', ')} FROM ${table.sql} WITH NO DATA;
      ${keepPrivateSql('TABLE', log)}; ${triggerFunctionSql(log, body)}`;
    // The lock comes first, since it waits for the transactions that are writing the old log.
    const hold = `LOCK ${table.sql} IN SHARE ROW EXCLUSIVE MODE`;
    const attach = `CREATE OR REPLACE TRIGGER ${trigger} AFTER INSERT OR UPDATE OR DELETE ON ${table.sql}
      FOR EACH ROW EXECUTE FUNCTION ${log}()`;
    await changeTable(run, shard, table, {
      step: 'log',
      sql: `${hold}; ${sql}; ${attach}`,
      undo: `DROP FUNCTION IF EXISTS ${log}() CASCADE; DROP TABLE IF EXISTS ${log}`,
    });
  }
}

function columnsOf(table: Listed, wanted: readonly (Logged | Guard)[]): string[] {
  const names = [...placingColumns(table), ...wanted.flatMap(({ columns }) => columns)];
  return [...new Set(names)].map((name) => escapeIdentifier(name));
}

function bodyOf(log: string, columns: readonly string[], logged: readonly Logged[], guards: readonly Guard[]): string {
  const values = (version: Logged['version']): string => columns.map((name) => `${version}.${name}`).join(', ');
  const note = (version: Logged['version']): string =>
    logged.some((one) => one.version === version)
      ? `INSERT INTO ${log} VALUES ('${version}', ${values(version)});`
      : '';
  return `BEGIN
    IF TG_OP = 'UPDATE' AND record_image_eq(ROW(${values('OLD')}), ROW(${values('NEW')})) THEN RETURN NULL; END IF;
    IF TG_OP <> 'INSERT' THEN ${note('OLD')} END IF;
    IF TG_OP <> 'DELETE' THEN ${guards.map(({ sql }) => sql).join('\n')} ${note('NEW')} END IF;
    RETURN NULL;
  END`;
}
