import { sqlStateOf } from '@pgyard/errors';
import type { Insert } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { COPY_CONFLICT } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { conflictsOf, UNIQUE_VIOLATION, type Conflict } from '../../claims/duplicate';
import { undoneOn } from '../attempt/undone-on';
import { isViolation } from '../related/explain-violation';
import { FOREIGN_KEY_VIOLATION } from '../related/violations';
import { isRejectedRow, mayBeMisplaced } from './in-place';
import type { WriteRun } from './write-run';

/** A row's place in the caller's statement, and the shard that it is sent to. */
export type PlacedRow = readonly [row: number, shard: ShardName];
type Send = (rows: Iterable<PlacedRow>) => Promise<pg.QueryResult>;
type Outcome = { result: pg.QueryResult } | { error: pg.DatabaseError };

/** Several rows of a trial have ended on one shard. */
class SharedShard extends Error {}

/** How often a row's conflict may turn out to be gone by the time that the row has been sent after it. */
const MAX_TURNS = 10;

/**
 * INSERT … ON CONFLICT, where the existing row may be on another shard. A new row whose claim fails is sent to that shard
 * instead, which applies ON CONFLICT itself. If there is no conflict after all, its guard rejects the row.
 */
export async function upsert(
  run: WriteRun,
  insert: Insert,
  owners: readonly ShardName[],
  send: Send,
): Promise<pg.QueryResult> {
  const { table } = insert.destination;
  const isMisplaced = (error: unknown): error is pg.DatabaseError =>
    sqlStateOf(error) === UNIQUE_VIOLATION ||
    isRejectedRow(error) ||
    (isViolation(error) && error.constraint === table.placedBy);
  const attempt = (rows: Iterable<PlacedRow>): Promise<Outcome> =>
    undoneOn(run.control, 'pgyard_upsert', isMisplaced, () => send(rows));
  const shards = [...owners];
  while (owners.length > 1) {
    const outcome = await attempt(shards.entries());
    if ('result' in outcome) return outcome.result;
    const movable = conflictsOf(outcome.error)
      .filter(mayBeArbiter)
      .filter(({ claim: { row = -1, holder } }) => {
        return holder.shard === owners[row] && shards[row] === owners[row];
      });
    if (movable.length === 0) break;
    for (const { claim, shard } of movable) shards[claim.row ?? 0] = shard;
  }

  // A row may conflict under several constraints, or with another of the same statement.
  const oneByOne = async (): Promise<pg.QueryResult> => {
    const results: pg.QueryResult[] = [];
    for (const [row, owner] of owners.entries())
      results.push(
        await upsertRow(owner, insert.destination.shards, (shard) => attempt([[row, (shards[row] = shard)]])),
      );
    const rowCount = results.reduce((sum, one) => sum + (one.rowCount ?? 0), 0);
    return Object.assign(results[0] as pg.QueryResult, {
      rowCount,
      rows: results.flatMap(({ rows }) => rows as unknown[]),
    });
  };
  if (!insert.updates || owners.length === 1) return oneByOne();

  // A server refuses to update a row twice only within one statement. So rows that end on one shard go there together.
  const trial = await undoneOn(run.control, 'pgyard_trial', isSharedShard, async () => {
    const result = await oneByOne();
    if (new Set(shards).size < shards.length) throw new SharedShard();
    return result;
  });
  const outcome = 'result' in trial ? trial : await attempt(shards.entries());
  return 'result' in outcome ? outcome.result : oneByOne();
}

async function upsertRow(
  owner: ShardName,
  all: readonly ShardName[],
  attempt: (shard: ShardName) => Promise<Outcome>,
): Promise<pg.QueryResult> {
  for (let turn = 1; ; turn++) {
    const first = await attempt(owner);
    if ('result' in first) return first.result;
    if (first.error.code !== UNIQUE_VIOLATION && first.error.code !== FOREIGN_KEY_VIOLATION) throw first.error;
    let { error } = first;
    const conflicts = conflictsOf(error);
    const known = conflicts.filter(mayBeArbiter).map(({ shard }) => shard);
    // Where its own shard refused it, a server would first have looked for the conflict that the statement names.
    const candidates = conflicts.length > 0 ? new Set(known) : all.filter((shard) => shard !== owner);
    let mayBeGone = error.column === COPY_CONFLICT;
    for (const shard of candidates) {
      const outcome = await attempt(shard);
      if ('result' in outcome) return outcome.result;
      if (conflicts.length === 0) continue;
      mayBeGone ||= mayBeMisplaced(outcome.error);
      ({ error } = outcome);
    }
    if (!mayBeGone || turn === MAX_TURNS) throw error;
  }
}

/** ON CONFLICT deals only with the statement's own rows, and never with a deferrable constraint. */
function mayBeArbiter({ claim }: Conflict): boolean {
  return claim.row !== undefined && claim.index.timing === 'immediate';
}

function isSharedShard(error: unknown): error is SharedShard {
  return error instanceof SharedShard;
}
