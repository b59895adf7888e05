import type { IdColumn, Sightings } from '@pgyard/planner';
import { canonicalKey, type ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { RowMemory } from './row-memory';

/** A report or an export would only push out the rows that are in use. */
const MAX_ROWS = 1000;

/** Remembers the rows that a shard's answer shows it to have. `values` are those that the statement was planned with. */
export function noteAnswer(
  memory: RowMemory,
  sightings: Sightings,
  values: readonly unknown[],
  shard: ShardName,
  { rows, rowCount }: pg.QueryResult,
): void {
  if (!rowCount) return;
  noteRows(memory, sightings, shard, rows);
  for (const { column, read } of sightings.constants)
    for (const value of read(values, shard) ?? []) note(memory, sightings, column, value, shard);
}

/** For rows as objects or as arrays, parsed or not. */
export function noteRows(memory: RowMemory, sightings: Sightings, shard: ShardName, rows: readonly unknown[]): void {
  const count = Math.min(rows.length, MAX_ROWS);
  for (const { index, name, column } of sightings.outputs) {
    for (let at = 0; at < count; at++) {
      const row = rows[at] as Record<string | number, unknown>;
      note(memory, sightings, column, row[Array.isArray(row) ? index : name], shard);
    }
  }
}

function note(memory: RowMemory, { deletes }: Sightings, column: IdColumn, value: unknown, shard: ShardName): void {
  // A server prints these as keys are written. What a type parser has made into something else is passed over.
  const isCanonical = typeof value === 'string' && (column.type === 'integer' || column.type === 'uuid');
  const key = isCanonical ? value : canonicalKey(column.type, value);
  if (key === undefined) return;
  if (deletes) memory.forget(column, key);
  else memory.remember(column, key, shard);
}
