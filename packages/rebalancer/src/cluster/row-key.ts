import { YardError } from '@pgyard/errors';
import type { KeyType, ShardedPlacement } from '@pgyard/shard-map';
import { matchSql, type ForeignKey, type ListedTable, type ParentPath } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

/** A column that is a shard key. */
export interface KeyColumn {
  readonly placement: ShardedPlacement;
  readonly type: KeyType;
  readonly sql: string;
}

/** A sharded or reference table, or a partition or child of one. */
export interface Listed extends ListedTable {
  /** Missing for a reference table, and for one that has a parent. */
  readonly key?: KeyColumn;
  /** For a table that has a parent, unless it lacks the foreign keys that lead to a shard key. */
  readonly path?: ParentPath;
}

export interface KeyTest {
  /** SQL about the shard key, which is its `sql` there. */
  readonly ofKey: (key: KeyColumn) => string;
  /** The result where a foreign key on the way is NULL. */
  readonly withoutParent: string;
  /** Applied to the result for each row on the way up, with the foreign key that leads on from it. */
  readonly atEach?: (result: string, row: string, key: ForeignKey | undefined) => string;
}

export function isSharded({ placement }: ListedTable): boolean {
  return placement.kind === 'sharded';
}

export function hasParent({ placement }: ListedTable): boolean {
  return placement.kind === 'sharded' && placement.parent !== undefined;
}

/** The shard key that places the table's rows: its own, or that of its top ancestor. */
export function placingKey({ key, path }: Listed): KeyColumn | undefined {
  return path ? { placement: path.placement, type: path.keyType, sql: escapeIdentifier(path.placement.key) } : key;
}

/** The table's own columns that say where a row is. */
export function placingColumns({ key, path }: Listed): readonly string[] {
  return path?.keys[0].child.columns ?? (key ? [key.placement.key] : []);
}

/**
 * SQL that applies a test to the shard key of a row, or of its top ancestor. It is NULL for a row that dangles: one
 * whose parents are not all on this shard. Without an alias, the query must not give the table one.
 */
export function testKeySql(table: Listed, alias: string | undefined, test: KeyTest): string {
  const key = placingKey(table);
  if (!key) throw unplaced(table);
  const { ofKey, withoutParent, atEach = (result) => result } = test;
  if (!table.path) return ofKey(alias ? { ...key, sql: `${alias}.${key.sql}` } : key);
  const climb = (row: string, [step, ...above]: readonly ForeignKey[]): string => {
    if (!step) return atEach(ofKey({ ...key, sql: `${row}.${key.sql}` }), row, undefined);
    const { child, parent } = step;
    const next = `pgyard_above_${above.length}`;
    const columns = child.columns.map((name) => `${row}.${escapeIdentifier(name)}`).join(', ');
    const found = `SELECT ${climb(next, above)} FROM ${parent.rows} ${next} WHERE ${matchSql(step, row, child.columns, next)}`;
    return atEach(`(CASE WHEN num_nulls(${columns}) > 0 THEN ${withoutParent} ELSE (${found}) END)`, row, step);
  };
  return climb(alias ?? table.sql, table.path.keys);
}

// Without this, all of the table's rows would seem unowned, and be deleted.
function unplaced({ sql }: Listed): YardError {
  return new YardError(
    'PGYARD_SCHEMA_CHANGED',
    `${sql} lacks the shard key, or the foreign key to its parent, that says where its rows belong.`,
    'put that back on every shard, and run the command again.',
  );
}
