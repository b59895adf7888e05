import type { Batch, ShardMap } from '@pgyard/shard-map';
import { foreignKeys, matchSql, type ForeignKey, type ForeignKeyEnd } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';
import { placingColumns, type Listed } from '../cluster/row-key';
import { movedRowsSql, readListed } from '../cluster/tables';
import { describeValues, textSql, type Problem, type TextValues } from './problem';

/** One end of a foreign key. */
export interface End extends ForeignKeyEnd {
  /** Missing for a table on the home shard. */
  readonly table?: Listed | undefined;
}

export interface ListedKey extends ForeignKey {
  readonly child: End;
  readonly parent: End;
}

const MAX_SHOWN = 5;

/** The foreign keys from or to a sharded or reference table. */
export async function readForeignKeys(server: MoverConnection, map: ShardMap): Promise<ListedKey[]> {
  const listed = new Map((await readListed(server, map)).map((table) => [table.oid, table]));
  const placed = (end: End): End => ({ ...end, table: listed.get(end.oid) });
  const found = await foreignKeys(server, map);
  return found.map((key) => ({ ...key, child: placed(key.child), parent: placed(key.parent) }));
}

/** Whether routers enforce the foreign key, so that its two rows may be anywhere. Catalog format 1 has no such keys. */
export function isLeftToRouters({ kind }: ForeignKey, map: ShardMap): boolean {
  return kind === 'crossing' && map.format >= 2;
}

/** Whether each shard enforces the foreign key, though a move could take one of its rows and leave the other. */
export function mayBeParted(key: ListedKey, map: ShardMap): boolean {
  const { kind, child, parent } = key;
  if (kind === 'local') return true;
  return kind === 'crossing' && !isLeftToRouters(key, map) && !!child.table?.key && !!parent.table?.key;
}

/** Names some rows that would not travel in the same batch as the rows that they point to, if there are any. */
export function separatedRows(
  server: MoverConnection,
  key: ListedKey,
  map: ShardMap,
  batches: readonly Batch[],
): Promise<string | undefined> {
  const { child, parent } = key;
  const batchOf = ({ table }: End, alias: string): string =>
    `CASE ${batches.map((batch, at) => `WHEN ${movedRowsSql(map, batch, table, alias)} THEN ${at}`).join(' ')} ELSE -1 END`;
  const join = `JOIN ${parent.rows} p ON ${matchSql(key, 'c', child.columns)}`;
  return nameRows(server, child, `${join} WHERE ${batchOf(child, 'c')} <> ${batchOf(parent, 'p')}`);
}

/** The problem, if these batches would separate rows that the foreign key joins. They must all be from this server. */
export async function findSeparatedRows(
  server: MoverConnection,
  key: ListedKey,
  map: ShardMap,
  batches: readonly Batch[],
): Promise<Problem | undefined> {
  const rows = await separatedRows(server, key, map, batches);
  if (rows === undefined) return undefined;
  return [
    'PGYARD_ROWS_PARTED',
    `the move would part rows of ${key.child.sql} on ${server.label} from the rows of ${key.parent.sql} that they point to by the foreign key "${key.name}": ${rows}.`,
    `${map.format < 2 ? 'run "pgyard upgrade", ' : ''}add "crossing": [${JSON.stringify(key.name)}] to the entry of "${key.child.entry?.name}" in the config and run "pgyard init". Or give both rows one shard key, move both keys in one batch, or list ${key.parent.sql} as a reference table.`,
  ];
}

/** Names some rows that point to a row which this shard lacks, if there are any. */
export function danglingRows(server: MoverConnection, key: ListedKey): Promise<string | undefined> {
  const { child, parent } = key;
  const columns = child.columns.map((name) => `c.${escapeIdentifier(name)}`).join(', ');
  const found = `SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'c', child.columns)}`;
  return nameRows(server, child, `WHERE num_nulls(${columns}) = 0 AND NOT EXISTS (${found})`);
}

/** The columns by which a message names a row. */
export function namingColumns({ primaryKey, table, columns }: End): string[] {
  return [...new Set([...primaryKey, ...(table ? placingColumns(table) : []), ...columns])];
}

/** Shows the first few of these values of `names`. */
export function describeRows(names: readonly string[], rows: readonly TextValues[]): string | undefined {
  if (rows.length === 0) return undefined;
  const shown = rows.slice(0, MAX_SHOWN).map((values) => describeValues(names, values));
  return `${shown.join('; ')}${rows.length > MAX_SHOWN ? '; and more' : ''}`;
}

async function nameRows(server: MoverConnection, child: End, condition: string): Promise<string | undefined> {
  const names = namingColumns(child);
  const values = names.map((name) => textSql(`c.${escapeIdentifier(name)}`)).join(', ');
  // Materialized, so that it is planned for reading everything: as a rule there is no such row.
  const rows = await server.rows<{ found: TextValues }>(`WITH matches AS MATERIALIZED (
    SELECT ARRAY[${values}] AS found FROM ${child.rows} c ${condition}) TABLE matches LIMIT ${MAX_SHOWN + 1}`);
  return describeRows(
    names,
    rows.map(({ found }) => found),
  );
}
