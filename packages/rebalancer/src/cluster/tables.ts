import { ShardMap, type Batch, type KeyType, type ShardedPlacement, type ShardName } from '@pgyard/shard-map';
import {
  CLAIM_PLACEMENT,
  CLAIM_TRIGGER_PREFIX,
  keyTypeOfColumn,
  listedTables,
  type ListedTable,
} from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import type { MoverConnection } from './mover-connection';
import { sidesOf } from './key-ranges';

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
  readonly notNull: readonly string[];
  /** The columns whose type or collation is not built in. */
  readonly userTyped: readonly string[];
  /** Someone else publishes only some of its columns. */
  readonly hasColumnList: boolean;
  /** The application's triggers that also fire for replicated rows. */
  readonly replicaTriggers: readonly string[];
}

/** A sharded or reference table, or a partition or child of one. */
export interface Listed extends ListedTable {
  /** Missing for a reference table. */
  readonly key?: { readonly placement: ShardedPlacement; readonly type: KeyType; readonly sql: string };
}

/** A listed table that stores rows itself, unlike a partitioned one. */
export interface Table extends Listed, Storage {}

const STORAGE_SQL = `
  SELECT c.oid::int8::float8 AS oid, relkind AS kind, relpersistence = 'p' AS "isLogged", relfilenode::int8::float8 AS file,
    greatest(relpages, 0) AS pages, reltoastrelid <> 0 AS "mayToast", pg_has_role(relowner, 'USAGE') AS "isOwner",
    relreplident AS "identityKind", (SELECT quote_ident(relname) FROM pg_class WHERE oid = i.indexrelid) AS "identityIndex",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1]))
      AS "identityColumns",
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
  return listed.map((table): Listed => {
    const { placement } = table;
    if (placement.kind !== 'sharded') return table;
    const type = keyTypeOfColumn(table.columns.find(({ name }) => name === placement.key));
    return type ? { ...table, key: { placement, type, sql: escapeIdentifier(placement.key) } } : table;
  });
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
  return tables.filter(({ placement, key }) => {
    if (cargo.kind === 'references') return placement.kind === 'reference';
    if (placement.kind !== 'sharded') return false;
    if (cargo.kind === 'range' || cargo.kind === 'entry') return placement.distribution === cargo.distribution;
    return placement.distribution === 'hash' && (cargo.kind !== 'key' || key?.type === cargo.keyType);
  });
}

/** Gives SQL that is true for the rows of a table that a batch moves, and that a publication accepts. */
export function rowFilter(map: ShardMap, batch: Batch): (table: Listed) => string {
  if (batch.cargo.kind === 'references') return () => '(true)';
  const [before, after] = sidesOf(map, batch.cargo, batch);
  return (table) => `(${ownedSql(before, table, batch.from)} AND ${ownedSql(after, table, batch.to)})`;
}

/** Like `rowFilter`, for any table or none, and for a query that calls it `alias`. */
export function movedRowsSql(map: ShardMap, batch: Batch, table: Listed | undefined, alias?: string): string {
  if (!table || tablesMovedBy(batch, [table]).length === 0) return 'false';
  const { key } = table;
  return rowFilter(map, batch)(key && alias ? { ...table, key: { ...key, sql: `${alias}.${key.sql}` } } : table);
}

export function ownedSql(map: ShardMap, { key }: Listed, shard: ShardName): string {
  return key ? map.ownershipSql(key.placement, key.type, shard, key.sql) : 'false';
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
