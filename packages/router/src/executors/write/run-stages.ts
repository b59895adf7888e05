import { YardError } from '@pgyard/errors';
import { SqlBuilder, type StagedWrite } from '@pgyard/planner';
import pg from 'pg';
import { addTextRows, textColumn } from '../attempt/text-rows';
import type { TypedRows, WriteRun } from './write-run';

/** Reads what a write needs from other shards, then runs the write with those rows as parameters. */
export async function runStages(run: WriteRun, { reads, write, firstSlot }: StagedWrite): Promise<pg.QueryResult> {
  await run.check();
  const { maxRows } = run.session.options.gatherLimit;
  const inputs: TypedRows[] = [];
  for (const { sql, isAtHome } of reads) {
    const select = new SqlBuilder(run.values);
    // A scatter keeps to the limit by itself.
    if (isAtHome && Number.isFinite(maxRows)) select.add('SELECT * FROM (', sql, `) input LIMIT ${maxRows + 1}`);
    else select.add(sql);
    const input = await run.readTyped(select);
    if (input.rows.length > maxRows) throw tooManyRows(maxRows);
    inputs.push(input);
  }
  const sql = new SqlBuilder(run.values);
  for (const piece of write) {
    const input = typeof piece === 'number' ? inputs[piece - firstSlot] : undefined;
    if (!input) {
      sql.add([piece]);
      continue;
    }
    const { rows, types, names } = input;
    const list = types.map((type, index) => `${textColumn(index, type)} AS ${pg.escapeIdentifier(names[index] ?? '')}`);
    addTextRows(sql.add(list.join(', '), ' FROM '), rows, Math.max(types.length, 1));
  }
  return run.instead(sql);
}

function tooManyRows(maxRows: number): YardError {
  return new YardError(
    'PGYARD_GATHER_LIMIT',
    `this write needs more than ${maxRows} rows from other shards than those that it changes.`,
    'join to a subquery that filters them, or raise the pool option gatherLimit.',
  );
}
