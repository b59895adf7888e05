import type { Batch, ShardMap } from '@pgyard/shard-map';
import { escapeIdentifier } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';
import { movedRowsSql, readListed, type Listed } from '../cluster/tables';
import { compareSql, comparisonOf, type Comparison } from './comparison';
import { describeValues, textSql, type Problem, type TextValues } from './problem';

/** One end of a foreign key. */
export interface End {
  readonly oid: number;
  readonly sql: string;
  /** For FROM: a foreign key covers partitions, but not tables that inherit. */
  readonly rows: string;
  readonly columns: readonly string[];
  readonly primaryKey: readonly string[];
  /** Missing for a table on the home shard. */
  readonly table?: Listed | undefined;
}

export interface ForeignKey {
  readonly name: string;
  readonly isValidated: boolean;
  readonly child: End;
  readonly parent: End;
  /** Of each column, with the parent's on the left. */
  readonly comparisons: readonly Comparison[];
}

const MAX_SHOWN = 5;

const namesSql = (table: string, numbers: string): string => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY u(number, at)
  JOIN pg_attribute ON attrelid = ${table} AND attnum = number ORDER BY at)`;

const endSql = (table: string, numbers: string): string => `(
  SELECT json_build_object('oid', c.oid::int8, 'sql', c.oid::regclass::text,
    'rows', CASE WHEN relkind = 'p' THEN '' ELSE 'ONLY ' END || c.oid::regclass, 'columns', ${namesSql('c.oid', numbers)},
    'primaryKey', ${namesSql('c.oid', `(SELECT conkey FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p')`)})
  FROM pg_class c WHERE c.oid = ${table})`;

// Only PostgreSQL 18 has conenforced.
const FOREIGN_KEYS_SQL = `
  SELECT conname AS name, convalidated AS "isValidated",
    ${endSql('k.conrelid', 'k.conkey')} AS child, ${endSql('k.confrelid', 'k.confkey')} AS parent,
    (SELECT json_agg(${comparisonOf('equals', 'attcollation')} ORDER BY at)
     FROM unnest(confkey, conpfeqop) WITH ORDINALITY u(number, equals, at)
     JOIN pg_attribute ON attrelid = confrelid AND attnum = number) AS comparisons
  FROM pg_constraint k WHERE contype = 'f' AND conparentid = 0 AND ARRAY[conrelid, confrelid] && $1::oid[]
    AND to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false'
  ORDER BY conrelid::regclass::text, conname`;

/** The foreign keys from or to a sharded or reference table. */
export async function readForeignKeys(server: MoverConnection, map: ShardMap): Promise<ForeignKey[]> {
  const listed = new Map((await readListed(server, map)).map((table) => [table.oid, table]));
  const placed = (end: End): End => ({ ...end, table: listed.get(end.oid) });
  const found = await server.rows<ForeignKey>(FOREIGN_KEYS_SQL, [[...listed.keys()]]);
  return found.map((key) => ({ ...key, child: placed(key.child), parent: placed(key.parent) }));
}

/** Whether the foreign key joins two sharded tables other than by their shard keys, so that it can cross shards. */
export function mayCross({ child, parent }: ForeignKey): boolean {
  const [from, to] = [child.table?.key, parent.table?.key];
  if (!from || !to) return false;
  if (from.placement.distribution !== to.placement.distribution || from.type !== to.type) return true;
  return !child.columns.some((name, at) => name === from.placement.key && parent.columns[at] === to.placement.key);
}

/** SQL that is true if the row `p` of the parent has the values of these columns of `row`. */
export function matchSql({ parent, comparisons }: ForeignKey, row: string, columns: readonly string[]): string {
  const column = (alias: string, name: string | undefined): string => `${alias}.${escapeIdentifier(name ?? '')}`;
  return comparisons
    .map((comparison, at) => compareSql(comparison, column('p', parent.columns[at]), column(row, columns[at])))
    .join(' AND ');
}

/** Names some rows that would not travel in the same batch as the rows that they point to, if there are any. */
export function separatedRows(
  server: MoverConnection,
  key: ForeignKey,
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
  key: ForeignKey,
  map: ShardMap,
  batches: readonly Batch[],
): Promise<Problem | undefined> {
  const rows = await separatedRows(server, key, map, batches);
  if (rows === undefined) return undefined;
  return [
    'PGYARD_ROWS_PARTED',
    `the move would part rows of ${key.child.sql} on ${server.label} from the rows of ${key.parent.sql} that they point to by the foreign key "${key.name}": ${rows}.`,
    `give such rows the shard key of the row that they point to, move both keys in one batch, list ${key.parent.sql} as a reference table, or drop the foreign key.`,
  ];
}

/** Names some rows that point to a row which this shard lacks, if there are any. */
export function danglingRows(server: MoverConnection, key: ForeignKey): Promise<string | undefined> {
  const { child, parent } = key;
  const columns = child.columns.map((name) => `c.${escapeIdentifier(name)}`).join(', ');
  const found = `SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'c', child.columns)}`;
  return nameRows(server, child, `WHERE num_nulls(${columns}) = 0 AND NOT EXISTS (${found})`);
}

async function nameRows(server: MoverConnection, child: End, condition: string): Promise<string | undefined> {
  const shardKey = child.table?.key?.placement.key;
  const names = [...new Set([...child.primaryKey, ...(shardKey === undefined ? [] : [shardKey]), ...child.columns])];
  const values = names.map((name) => textSql(`c.${escapeIdentifier(name)}`)).join(', ');
  // Materialized, so that it is planned for reading everything: as a rule there is no such row.
  const rows = await server.rows<{ found: TextValues }>(`WITH matches AS MATERIALIZED (
    SELECT ARRAY[${values}] AS found FROM ${child.rows} c ${condition}) TABLE matches LIMIT ${MAX_SHOWN + 1}`);
  if (rows.length === 0) return undefined;
  const shown = rows.slice(0, MAX_SHOWN).map(({ found }) => describeValues(names, found));
  return `${shown.join('; ')}${rows.length > MAX_SHOWN ? '; and more' : ''}`;
}
