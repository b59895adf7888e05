import { SqlBuilder, type Pieces, type StagedRead } from '@pgyard/planner';
import pg from 'pg';
import { addTextRows, textColumn } from '../attempt/text-rows';
import type { TypedRows, WriteRun } from './write-run';

/** Writes what one of our own parameters stands for. */
export type Slot = (sql: SqlBuilder) => unknown;

/** Makes the SQL of one step. */
export type Fill = (template: Pieces, ...slots: Slot[]) => SqlBuilder;

/** They go when the statement's plan does. */
const typesByWrite = new WeakMap<object, ReadonlyMap<number, string>>();

/**
 * Has the home shard check the caller's own statement. A parameter that it uses twice has one type, which a step with
 * only one of those uses must be told.
 */
export async function templatesOf(run: WriteRun, write: { readonly firstSlot: number }): Promise<Fill> {
  const types = typesByWrite.get(write) ?? (await run.typesOfRepeatedParameters());
  typesByWrite.set(write, types);
  return (template, ...slots) => {
    const sql = new SqlBuilder(run.values);
    for (const piece of template) {
      if (typeof piece === 'string') sql.add(piece);
      else if (piece >= write.firstSlot) slots[piece - write.firstSlot]?.(sql);
      else sql.add(types.has(piece) ? ['CAST(', piece, ` AS ${types.get(piece)})`] : [piece]);
    }
    return sql;
  };
}

/** All that follows SELECT, for these rows. */
export function rowsSlot({ rows, types, names }: TypedRows, collations?: StagedRead['collations']): Slot {
  const list = types.map((type, index) => {
    const collate = collations?.[index] === undefined ? '' : ` COLLATE ${collations[index]}`;
    return `${textColumn(index, type)}${collate} AS ${pg.escapeIdentifier(names[index] ?? '')}`;
  });
  return (sql) => addTextRows(sql.add(list.join(', '), ' FROM '), rows, Math.max(types.length, 1));
}
