import type { AdminConnection } from '@pgyard/connection';
import { baseTypeSql, columnNamesSql, isCitextSql, keyTypeOfColumn } from '@pgyard/shard-map/internal';

import { formatTableName } from '../table-name';
import type { Column, Table } from './schema-model';

const OBSTACLES = {
  extension: 'it belongs to an extension',
  unreadable: 'this role may not read it',
  unlogged: 'it is unlogged, and such rows cannot move',
  foreign: 'part of it is a foreign table',
  inheritance: 'a table inherits both from it and from another',
  trigger: 'it has an ALWAYS or REPLICA trigger, which would fire again for rows that move',
  largeObjects: 'it has a column for large objects, which cannot move',
} as const;

interface FoundColumn {
  readonly name: string;
  readonly baseTypeOid: number;
  readonly isCitext: boolean;
  readonly isNullable: boolean;
  /** It is not generated, and equal values have equal bytes. */
  readonly isPlain: boolean;
}

interface Found extends Omit<Table, 'label' | 'columns' | 'obstacle' | 'reads' | 'writes'> {
  readonly columns: readonly FoundColumn[];
  readonly obstacle: keyof typeof OBSTACLES | null;
  readonly hashesText: boolean;
}

const anyMember = (condition: string): string =>
  `EXISTS (SELECT FROM pg_class m WHERE m.oid = ANY (oids) AND ${condition})`;
const anyTrigger = (condition: string): string => `EXISTS (
  SELECT FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
  WHERE tgrelid = ANY (oids) AND NOT tgisinternal AND pronamespace::regnamespace::text <> 'pgyard' AND ${condition})`;
/** The bits of tgtype for INSERT and DELETE. */
const INSERT_OR_DELETE = 12;
const sum = (figure: string): string => `(SELECT coalesce(sum(${figure}), 0)::float8 FROM unnest(oids) member)`;

// Counters that are young say little, and their inserts are mostly the first load.
const AGE = `extract(epoch FROM now() - coalesce(pg_stat_get_db_stat_reset_time(
  (SELECT oid FROM pg_database WHERE datname = current_database())), pg_postmaster_start_time()))`;
const WRITES = `${sum('pg_stat_get_tuples_updated(member) + pg_stat_get_tuples_deleted(member)')} / greatest(${AGE}, 3600)
  + ${sum('pg_stat_get_tuples_inserted(member)')} / greatest(${AGE}, 86400)`;

const HOLDS_OIDS = `EXISTS (
  WITH RECURSIVE made_of(type) AS (
    SELECT atttypid FROM pg_attribute WHERE attrelid = ANY (oids) AND attnum > 0 AND NOT attisdropped
    UNION SELECT part FROM made_of JOIN pg_type t ON t.oid = type, LATERAL (
      VALUES (typbasetype), (typelem) UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
    ) parts(part) WHERE part <> 0)
  SELECT FROM made_of WHERE type = 'oid'::regtype)`;

const TABLES_SQL = `
  SELECT nspname AS schema, relname AS name, relkind = 'r' AND cardinality(oids) > 1 AS "isInherited",
    ${anyMember('m.relrowsecurity')} AS "hasRowSecurity", ${WRITES} AS "writesPerSecond",
    ${sum('pg_total_relation_size(member)')} AS bytes, ${sum('pg_relation_size(member)')} AS "heapBytes",
    ${anyMember('m.relhasrules')} OR ${anyTrigger(`tgenabled <> 'D' AND tgtype & ${INSERT_OR_DELETE} <> 0`)} AS "pinsRows",
    getdatabaseencoding() IN ('UTF8', 'SQL_ASCII') AS "hashesText",
    to_json(ARRAY(
      SELECT json_build_object('schema', mn.nspname, 'name', m.relname)
      FROM pg_class m JOIN pg_namespace mn ON mn.oid = m.relnamespace WHERE m.oid = ANY (oids) AND m.oid <> c.oid)) AS members,
    to_json(ARRAY(
      SELECT json_build_object(
        'name', attname, 'baseTypeOid', ${baseTypeSql('a.atttypid')}::int8, 'isCitext', ${isCitextSql('a.atttypid')},
        'isNullable', NOT (SELECT typnotnull FROM pg_type WHERE oid = a.atttypid) AND EXISTS (
          SELECT FROM pg_attribute WHERE attrelid = ANY (oids) AND attname = a.attname AND NOT attnotnull),
        'isPlain', attgenerated = '' AND coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation), true))
      FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)) AS columns,
    to_json(ARRAY(
      SELECT to_json(${columnNamesSql('c.oid', '(indkey::int2[])[0:indnkeyatts - 1]')}) FROM pg_index
      WHERE indrelid = c.oid AND indisunique AND indexprs IS NULL ORDER BY NOT indisprimary, indexrelid)) AS "uniqueKeys",
    CASE
      WHEN EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e') THEN 'extension'
      WHEN NOT (has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')) THEN 'unreadable'
      WHEN ${anyMember(`m.relpersistence = 'u'`)} THEN 'unlogged'
      WHEN ${anyMember(`m.relkind = 'f'`)} THEN 'foreign'
      WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (oids) AND inhparent <> ALL (oids)) THEN 'inheritance'
      WHEN ${anyTrigger(`tgenabled IN ('A', 'R')`)} THEN 'trigger'
      WHEN ${HOLDS_OIDS} THEN 'largeObjects' END AS obstacle
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, LATERAL (SELECT ARRAY(
    WITH RECURSIVE family(oid) AS (SELECT c.oid UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = family.oid)
    SELECT oid FROM family) AS oids OFFSET 0) whole
  WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
    AND nspname NOT IN ('pgyard', 'information_schema') AND NOT starts_with(nspname, 'pg_')
  ORDER BY nspname, relname`;

/** The application's tables. Partitions and tables that inherit count as part of the topmost one. */
export async function readTables(db: AdminConnection): Promise<Omit<Table, 'reads' | 'writes'>[]> {
  const found = await db.transaction(() => db.rows<Found>(TABLES_SQL));
  return found.map(({ hashesText, ...table }) => ({
    ...table,
    label: formatTableName(table),
    columns: table.columns.map((column) => toColumn(column, hashesText)),
    obstacle: table.obstacle === null ? undefined : OBSTACLES[table.obstacle],
  }));
}

function toColumn(column: FoundColumn, hashesText: boolean): Column {
  const keyType = keyTypeOfColumn(column);
  const canBeKey = column.isPlain && (keyType !== 'text' || hashesText);
  return { name: column.name, isNullable: column.isNullable, keyType: canBeKey ? keyType : undefined };
}
