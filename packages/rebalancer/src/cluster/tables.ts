import { ShardMap, type Batch, type ShardName } from '@pgyard/shard-map';
import {
  CLAIM_PLACEMENT,
  CLAIM_TRIGGER_PREFIX,
  foreignKeys,
  keyTypeOfColumn,
  listedTables,
  parentPath,
  type ForeignKey,
  type ListedTable,
} from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import type { MoverConnection } from './mover-connection';
import { sidesOf } from './key-ranges';
import { hasParent, isSharded, placingKey, testKeySql, type KeyColumn, type Listed } from './row-key';

interface Storage {
  readonly kind: string;
  readonly isLogged: boolean;
  /** Changes with TRUNCATE, and when the table is rewritten. */
  readonly file: number;
  readonly pages: number;
  readonly mayToast: boolean;
  readonly isOwner: boolean;
  readonly identityKind: 'd' | 'i' | 'f' | 'n';
  /** The index that identifies its rows in the WAL, quoted, and its columns. */
  readonly identityIndex: string | null;
  readonly identityColumns: readonly string[];
  /** A unique index that could be the identity. Shards with the same schema choose alike. */
  readonly spareIndex: { readonly name: string; readonly columns: readonly string[] } | null;
  /** From 18 on, a published table whose identity has a generated column refuses UPDATE and DELETE. */
  readonly barredColumns: readonly string[];
  readonly notNull: readonly string[];
  /** The columns whose type or collation is not built in. */
  readonly userTyped: readonly string[];
  /** Someone else publishes only some of its columns. */
  readonly hasColumnList: boolean;
  /** The application's triggers that also fire for replicated rows. */
  readonly replicaTriggers: readonly string[];
}

/** A listed table that stores rows itself, unlike a partitioned one. */
export interface Table extends Listed, Storage {}

const IS_BARRED = `attgenerated <> '' AND current_setting('server_version_num')::int >= 180000`;
const SPARE_INDEX_SQL = `
  SELECT json_build_object('name', quote_ident(x.relname), 'columns', names)
  FROM pg_index u JOIN pg_class x ON x.oid = u.indexrelid, LATERAL (
    SELECT array_agg(attname::text ORDER BY attname) AS names, bool_and(attnotnull AND NOT (${IS_BARRED})) AS fits
    FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY ((u.indkey::int2[])[0:u.indnkeyatts - 1])) parts
  WHERE u.indrelid = c.oid AND u.indisunique AND u.indisvalid AND u.indimmediate AND u.indpred IS NULL AND u.indexprs IS NULL
    AND fits AND NOT starts_with(x.relname, 'pgyard_move_')
  ORDER BY u.indisprimary DESC, u.indnkeyatts, names LIMIT 1`;

const STORAGE_SQL = `
  SELECT c.oid::int8::float8 AS oid, relkind AS kind, relpersistence = 'p' AS "isLogged", relfilenode::int8::float8 AS file,
    greatest(relpages, 0) AS pages, reltoastrelid <> 0 AS "mayToast", pg_has_role(relowner, 'USAGE') AS "isOwner",
    relreplident AS "identityKind", (SELECT quote_ident(relname) FROM pg_class WHERE oid = i.indexrelid) AS "identityIndex",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1]))
      AS "identityColumns", (${SPARE_INDEX_SQL}) AS "spareIndex",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped AND ${IS_BARRED}) AS "barredColumns",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND attnotnull) AS "notNull",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND greatest(atttypid, attcollation) >= 16384) AS "userTyped",
    EXISTS (SELECT FROM pg_publication_rel WHERE prattrs IS NOT NULL
      AND (prrelid = c.oid OR prrelid IN (SELECT pg_partition_ancestors(c.oid)))) AS "hasColumnList",
    ARRAY(SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND tgenabled IN ('A', 'R')
      AND NOT starts_with(tgname, '${CLAIM_TRIGGER_PREFIX}') AND NOT starts_with(tgname, '!PGYARD')) AS "replicaTriggers"
  FROM pg_class c LEFT JOIN pg_index i ON i.indrelid = c.oid AND i.indisvalid AND i.indimmediate
    AND CASE relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END
  WHERE c.oid = ANY ($1::oid[]) AND relkind IN ('r', 'f')`;

export async function readListed(server: MoverConnection, map: ShardMap): Promise<Listed[]> {
  const listed = (await listedTables(server, map)).filter(({ placement }) => placement.kind !== 'home');
  const keys = listed.some(hasParent) ? await foreignKeys(server, map) : [];
  return listed.map((table): Listed => {
    const { placement } = table;
    if (placement.kind !== 'sharded') return table;
    if (placement.parent) return withPath(table, keys);
    const type = keyTypeOfColumn(table.columns.find(({ name }) => name === placement.key));
    return type ? { ...table, key: { placement, type, sql: escapeIdentifier(placement.key) } } : table;
  });
}

function withPath(table: ListedTable, keys: readonly ForeignKey[]): Listed {
  // A foreign key covers partitions, but not tables that inherit.
  const placing = keys.find(
    ({ kind, child }) =>
      kind === 'parent' && (child.isPartitioned ? table.lineage.includes(child.oid) : child.oid === table.oid),
  );
  const path = parentPath(keys, placing?.child.entry);
  return path ? { ...table, path } : table;
}

/** The sharded and reference tables of one shard, by name. */
export async function readTables(server: MoverConnection, map: ShardMap): Promise<Table[]> {
  const byOid = new Map((await readListed(server, map)).map((table) => [table.oid, table]));
  const stored = await server.rows<Storage & { oid: number }>(STORAGE_SQL, [[...byOid.keys()]]);
  return stored
    .map((storage): Table => ({ ...(byOid.get(storage.oid) as Listed), ...storage }))
    .sort((a, b) => (a.sql < b.sql ? -1 : 1));
}

/** With the stored claims, which are placed and moved like the rows of a sharded table. */
export function readTablesAndClaims(server: MoverConnection, map: ShardMap): Promise<Table[]> {
  if (map.format < 2) return readTables(server, map);
  const tables = [...map.tables, { schema: 'pgyard', name: 'claim', placement: CLAIM_PLACEMENT }];
  return readTables(server, new ShardMap(map.version, { ...map.document, tables }));
}

export function isUsers({ sql }: Listed): boolean {
  return sql !== 'pgyard.claim';
}

/** The tables that a batch takes rows from. Co-located tables are all among them. */
export function tablesMovedBy<T extends Listed>({ cargo }: Batch, tables: readonly T[]): T[] {
  return tables.filter((table) => {
    const { placement } = table;
    if (cargo.kind === 'references') return placement.kind === 'reference';
    if (placement.kind !== 'sharded') return false;
    if (cargo.kind === 'range' || cargo.kind === 'entry') return placement.distribution === cargo.distribution;
    return placement.distribution === 'hash' && (cargo.kind !== 'key' || placingKey(table)?.type === cargo.keyType);
  });
}

export type RowFilter = (table: Listed, alias?: string) => string;

/** Gives SQL that is true for the rows that a batch moves. A publication accepts it, unless the table has a parent. */
export function rowFilter(map: ShardMap, batch: Batch): RowFilter {
  const inBatch = batchTest(map, batch);
  return (table, alias) => (hasParent(table) ? `coalesce(${inBatch(table, alias)}, false)` : inBatch(table, alias));
}

/** Like `rowFilter`, for any table or none. It is NULL for a row that dangles. */
export function movedRowsSql(map: ShardMap, batch: Batch, table: Listed | undefined, alias?: string): string {
  return table && tablesMovedBy(batch, [table]).length > 0 ? batchTest(map, batch)(table, alias) : 'false';
}

function batchTest(map: ShardMap, batch: Batch): RowFilter {
  if (batch.cargo.kind === 'references') return () => '(true)';
  const [before, after] = sidesOf(map, batch.cargo, batch);
  const ofKey = ({ placement, type, sql }: KeyColumn): string =>
    `(${before.ownershipSql(placement, type, batch.from, sql)} AND ${after.ownershipSql(placement, type, batch.to, sql)})`;
  return (table, alias) => testKeySql(table, alias, { ofKey, withoutParent: 'false' });
}

/** SQL that is true for the rows that the shard owns, and false for all others and for those of a reference table. */
export function ownedSql(map: ShardMap, table: Listed, shard: ShardName, alias?: string): string {
  if (!isSharded(table)) return 'false';
  const owned = testKeySql(table, alias, {
    ofKey: ({ placement, type, sql }) => map.ownershipSql(placement, type, shard, sql),
    withoutParent: String(shard === map.home),
  });
  return `coalesce(${owned}, false)`;
}

export function onlyList(tables: readonly Table[]): string {
  return tables.map(({ sql }) => `ONLY ${sql}`).join(', ');
}

export interface Checksum {
  readonly rows: number;
  readonly sum: string;
}

// A sum, so that the order of the rows does not matter and memory stays constant.
export function checksum(server: MoverConnection, { sql, columns }: Table, filter: string): Promise<Checksum> {
  const row = `ROW(${columns.map(({ name }) => escapeIdentifier(name)).join(', ')})`;
  return server.row(`SELECT count(*)::float8 AS rows,
    coalesce(sum(hashtextextended(${row}::text COLLATE "C", 0)), 0)::text AS sum FROM ONLY ${sql} WHERE ${filter}`);
}
