import { SqlBuilder, tailElsewhere, type Column, type Insert } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { ROW_SETTING } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { upsert, type PlacedRow } from './upsert';
import type { WriteRun } from './write-run';

/**
 * RETURNING sees only the table's columns, and ON CONFLICT or a trigger may leave rows out. But the server inserts
 * each row before it makes the next, so a setting can carry a row's place from the one clause to the other.
 */
export const ROW_NUMBER = {
  set: (number: string): string => `pg_catalog.set_config('${ROW_SETTING}', ${number}, true) IS NOT NULL`,
  get: `pg_catalog.current_setting('${ROW_SETTING}')`,
};

/** Writes the VALUES or SELECT that gives the rows at these places. */
type AddSource = (sql: SqlBuilder, places: readonly number[], numbered: boolean) => void;

/** Sends one INSERT to each shard that owns a row. `owners` has the shard of each row, in the caller's order. */
export function sendInserts(
  run: WriteRun,
  insert: Insert,
  columns: readonly (Column | undefined)[],
  owners: readonly ShardName[],
  addSource: AddSource,
): Promise<pg.QueryResult> {
  const send = (rows: Iterable<PlacedRow>): Promise<pg.QueryResult> => sendRows(run, insert, columns, rows, addSource);
  return insert.conflictsElsewhere && owners.length > 0 ? upsert(run, insert, owners, send) : send(owners.entries());
}

function sendRows(
  run: WriteRun,
  insert: Insert,
  columns: readonly (Column | undefined)[],
  placed: Iterable<PlacedRow>,
  addSource: AddSource,
): Promise<pg.QueryResult> {
  const { destination, tailShard } = insert;
  const places = new Map<ShardName, number[]>();
  for (const [row, shard] of placed) if (!places.get(shard)?.push(row)) places.set(shard, [row]);
  // Even with no rows, a server must say what is wrong with the statement, or which columns it returns.
  if (places.size === 0) places.set(tailShard ?? destination.shards[0] ?? destination.map.home, []);
  if (tailShard !== undefined && [...places.keys()].some((shard) => shard !== tailShard)) throw tailElsewhere();

  const text = insert.text();
  const numbered = insert.returning && places.size > 1;
  const drawsIdentity = [...destination.defaults.keys()].some(({ identity }) => identity);
  const override = drawsIdentity ? 'SYSTEM' : insert.override?.toUpperCase();
  const parts = [...places].map(([shard, rows]) => {
    const sql = new SqlBuilder(run.values).add(insert.tailUsesPrefix ? text.prefix : '', ' ', text.head);
    columns.forEach((column, index) =>
      sql.add(index === 0 ? ' (' : ', ', text.columns?.[index] ?? pg.escapeIdentifier(column?.name ?? '')),
    );
    sql.add(columns.length > 0 ? ') ' : ' ', override ? `OVERRIDING ${override} VALUE ` : '');
    // A claim names its row by the same setting.
    addSource(sql, rows, numbered || (insert.conflictsElsewhere && rows.length + places.size > 2));
    sql.add(' ', text.tail, numbered ? `, ${ROW_NUMBER.get}` : '');
    return { shard, text: sql.text, values: sql.values };
  });
  const reference = destination.isReference ? ({ kind: 'reference', tables: [destination.table] } as const) : undefined;
  return run.send({ parts, numbered, inTurn: insert.upserts, reference });
}
