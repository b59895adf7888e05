import { YardError } from '@pgyard/errors';
import type { Pieces, StagedWrite } from '@pgyard/planner';
import type pg from 'pg';
import { nameShards } from './row-locks';
import { rowsSlot, templatesOf, type Fill, type Slot } from './templates';
import type { TypedRows, WriteRun } from './write-run';

/** Reads what a write needs from other shards, then runs the write with those rows as parameters. */
export async function runStages(run: WriteRun, staged: StagedWrite): Promise<pg.QueryResult> {
  const fill = await templatesOf(run, staged);
  if (staged.namesRows) await nameShards(run, run.plan.shards);
  const slots: Slot[] = [];
  for (const { sql, isAtHome, collations } of staged.reads)
    slots.push(rowsSlot(await readInput(run, fill, sql, isAtHome), collations));
  const result = await run.instead(fill(staged.write, ...slots));
  const { command } = staged;
  return command ? Object.assign(result, { command, oid: command === 'INSERT' ? 0 : null }) : result;
}

/** A scatter keeps to the limit by itself. Any other read needs `isLimited`. */
export async function readInput(run: WriteRun, fill: Fill, sql: Pieces, isLimited: boolean): Promise<TypedRows> {
  const { maxRows } = run.session.options.gatherLimit;
  const limited =
    isLimited && Number.isFinite(maxRows) ? ['SELECT * FROM (', ...sql, `) input LIMIT ${maxRows + 1}`] : sql;
  const input = await run.readTyped(fill(limited));
  if (input.rows.length <= maxRows) return input;
  throw new YardError(
    'PGYARD_GATHER_LIMIT',
    `this write needs more than ${maxRows} rows from other shards than those that it changes.`,
    'join to a subquery that filters them, or raise the pool option gatherLimit.',
  );
}
