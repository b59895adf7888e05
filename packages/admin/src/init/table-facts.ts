import type { AdminConnection } from '@pgyard/connection';
import type { TableDefinition } from '@pgyard/shard-map';
import { isCitextSql } from '@pgyard/shard-map/internal';

import type { TableName } from '../table-name';

export interface ColumnFacts {
  readonly name: string;
  /** The type as SQL writes it, with a collation other than the default. */
  readonly type: string;
  /** Under any domains. */
  readonly baseTypeOid: number;
  readonly isCitext: boolean;
  readonly deterministic: boolean;
  readonly generated: boolean;
}

export interface TableFacts extends TableName {
  readonly relkind: string;
  readonly columns: readonly ColumnFacts[];
  readonly parents: readonly TableName[];
  /** The tables that its foreign keys point to. */
  readonly references: readonly TableName[];
  /** The user's triggers that are enabled in the ordinary way. */
  readonly triggers: readonly string[];
}

const names = (oids: string): string => `(
  SELECT coalesce(json_agg(json_build_object('schema', rn.nspname, 'name', r.relname)), '[]')
  FROM pg_class r JOIN pg_namespace rn ON rn.oid = r.relnamespace WHERE r.oid IN (${oids}))`;

const FACTS = `
  SELECT n.nspname AS schema, c.relname AS name, c.relkind,
    (SELECT coalesce(json_agg(json_build_object(
        'name', a.attname,
        'type', concat(format_type(a.atttypid, a.atttypmod), ' COLLATE ' || quote_ident(nullif(o.collname, 'default'))),
        'baseTypeOid', (
          WITH RECURSIVE chain AS (
            SELECT oid, typbasetype FROM pg_type WHERE oid = a.atttypid
            UNION ALL SELECT t.oid, t.typbasetype FROM pg_type t JOIN chain ON t.oid = chain.typbasetype)
          SELECT oid::int8 FROM chain WHERE typbasetype = 0),
        'isCitext', ${isCitextSql('a.atttypid')},
        'deterministic', coalesce(o.collisdeterministic, true),
        'generated', a.attgenerated <> '') ORDER BY a.attnum), '[]')
      FROM pg_attribute a LEFT JOIN pg_collation o ON o.oid = a.attcollation
      WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) AS columns,
    ${names('SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid')} AS parents,
    ${names('SELECT confrelid FROM pg_constraint WHERE conrelid = c.oid')} AS "references",
    ARRAY(SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled = 'O') AS triggers
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE lower(c.relname) IN (SELECT lower(name COLLATE "C") FROM unnest($1::text[]) name)
    AND c.relkind NOT IN ('i', 'I') AND c.relpersistence <> 't'`;

/** Describes the listed tables, and those in any schema whose names differ from theirs only by case. */
export function readTableFacts(node: AdminConnection, tables: readonly TableDefinition[]): Promise<TableFacts[]> {
  return node.transaction(async () => {
    // Type names then come out qualified, whatever each server's own search_path is.
    await node.rows('SET LOCAL search_path = pg_catalog');
    return node.rows<TableFacts>(FACTS, [tables.map((table) => table.name)]);
  });
}

export function sameTable(a: TableName, b: TableName): boolean {
  return a.schema === b.schema && a.name === b.name;
}
