import { sqlStateOf, YardError } from '@pgyard/errors';
import type { Part } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { OWNERSHIP_CONSTRAINT } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { Answer } from '../../session/request';
import { undoneOn } from '../attempt/undone-on';
import type { Parts, WriteRun } from './write-run';
import { isViolation } from '../related/explain-violation';

export function sameOnEach(shards: readonly ShardName[], { text, values }: Omit<Part, 'shard'>): Parts {
  const parts = shards.map((shard) => ({ shard, text, values }));
  return { parts, numbered: false, inTurn: true, reference: undefined };
}

/** Sends the caller's own text. Undefined if a shard rejects a row; with `undoable` the transaction then goes on. */
export async function tryInPlace(run: WriteRun, undoable = true, isRejected = isRejectedRow): Promise<Answer> {
  const send = (): Promise<Answer> => run.send(sameOnEach(run.plan.shards, run.job.request));
  if (!undoable)
    return send().catch((error: unknown) => (isRejectedRow(error) ? undefined : Promise.reject(error as Error)));
  const outcome = await undoneOn(run.control, 'pgyard_in_place', isRejected, send);
  return 'result' in outcome ? outcome.result : undefined;
}

/** A guard's error would pass for a check of the application's own, where the fault is that of the shard chosen. */
export function explainRejection(error: unknown): unknown {
  if (!isRejectedRow(error)) return error;
  return new YardError(
    'PGYARD_KEY_CHANGE',
    `this statement makes a row of "${error.table}" that belongs on another shard (the home shard, if the table is unlisted or its shard key is NULL), where pgyard cannot move it: in MERGE, ON CONFLICT, WITH, a view, a function or a trigger.`,
    'write that row with a plain INSERT or UPDATE of the table (docs/sharding.md#what-is-refused).',
    { cause: error },
  );
}

/** A row that has a parent is rejected by its foreign key, where others are by their guard. */
export function mayBeMisplaced(error: unknown): error is pg.DatabaseError {
  return isRejectedRow(error) || isViolation(error);
}

export function isRejectedRow(error: unknown): error is pg.DatabaseError {
  return sqlStateOf(error) !== undefined && (error as pg.DatabaseError).constraint === OWNERSHIP_CONSTRAINT;
}
