import type { InsertValues, WritePlan } from '@pgyard/planner';
import { isTimeKeyType } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { MapChanged } from '../../cluster/map/map-changed';
import { serverError } from '../../driver/server-error';
import { notInSubmittable } from '../../session/request';
import { changeKeys } from './change-keys';
import { mayBeMisplaced, sameOnEach, tryInPlace } from './in-place';
import { insertSelect } from './insert-rows';
import { insertValues } from './insert-values';
import { readLocked } from './read-locked';
import { runStages } from './run-stages';
import { joinSourceEarly, undoneIfTurnedAway } from './undo-steps';
import { writeByRow } from './write-by-row';
import type { WriteRun } from './write-run';

/** Whether it is made of several statements that change or lock something, even if it turns out to need one shard. */
export function needsTransaction({ write }: WritePlan): boolean {
  if (write.kind === 'each') return write.otherwise !== undefined;
  if (write.kind === 'values') return computesTimeKey(write);
  return write.kind !== 'reference';
}

/** A key such as `now()` is read in a statement of its own, and must be the time that the rest of the row gets. */
function computesTimeKey({ destination: { key, space }, columns, rows }: InsertValues): boolean {
  if (!key || !isTimeKeyType(space?.type)) return false;
  const index = columns.indexOf(key);
  return rows.map((row) => row[index]).some((cell) => cell?.kind !== 'written' || !cell.key);
}

/** Runs a write that the router takes apart. Each of its steps is a job of its own. */
export async function runWrite(run: WriteRun): Promise<pg.QueryResult> {
  const { session, job, plan } = run;
  try {
    if (job.request.submittable) throw notInSubmittable('a write that pgyard must take apart');
    await joinSourceEarly(run);
    return await (needsTransaction(plan) ? undoneIfTurnedAway(run, () => runSteps(run)) : runSteps(run));
  } catch (error) {
    if (!(error instanceof MapChanged)) await session.transaction?.fail();
    throw error;
  }
}

function runSteps(run: WriteRun): Promise<pg.QueryResult> {
  const { shards, write } = run.plan;
  const { request, statement } = run.job;
  const [given, needed] = [run.values.length, statement.references.parameters];
  // Each shard's statement gets just the parameters that it uses, so no server would notice.
  if (given !== needed) {
    throw given === 0
      ? serverError('42P02', 'there is no parameter $1')
      : serverError('08P01', `bind message supplies ${given} parameters, but prepared statement "" requires ${needed}`);
  }
  switch (write.kind) {
    case 'each': {
      const { otherwise } = write;
      if (!otherwise) return run.send(sameOnEach(shards, request));
      return tryInPlace(run, true, mayBeMisplaced).then(
        (result) => result ?? (otherwise.kind === 'staged' ? runStages(run, otherwise) : writeByRow(run, otherwise)),
      );
    }
    case 'reference':
      return run.send({ ...sameOnEach([run.session.home.name], request), reference: write });
    case 'values':
      return insertValues(run, write);
    case 'select':
      return insertSelect(run, write);
    case 'staged':
      return runStages(run, write);
    case 'by-row':
      return writeByRow(run, write);
    case 'lock':
      return readLocked(run, write);
    case 'key-change':
      return changeKeys(run, write);
  }
}
