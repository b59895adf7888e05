import type { Gather } from '@pgyard/planner';
import type pg from 'pg';
import type { RawRow } from '../../driver/wire';
import { rowOrder } from './ordering';

/**
 * Each shard sends its own first rows. Where the process can order them it keeps the first of all, for each key that they
 * are looked up by, so that later gathers fetch nothing for the rest.
 */
export function firstRows(
  { first, lookupColumn }: Gather,
  fields: readonly pg.FieldDef[],
  values: readonly unknown[],
  rows: RawRow[],
): RawRow[] {
  const window = first?.window(values);
  const order = first && rowOrder(first.order, (column) => fields[column]?.dataTypeID ?? 0);
  if (!window || !order) return rows;
  const counts = new Map<string | null | undefined, number>();
  return rows.sort(order).filter((row) => {
    const key = lookupColumn === undefined ? undefined : row[lookupColumn];
    const count = (counts.get(key) ?? 0) + 1;
    counts.set(key, count);
    return count <= window.limit + window.offset;
  });
}
