import { YardError } from '@pgyard/errors';
import { SqlBuilder, type Insert, type KeyChange, type RowMove } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { sameOnEach, tryInPlace } from './in-place';
import { insertRows } from './insert-rows';
import { changedUnderway, type WriteRun } from './write-run';

/** Most UPDATEs that set the key leave each row where it is. So it is tried as it is, and the guards tell if not. */
export async function changeKeys(run: WriteRun, change: KeyChange): Promise<pg.QueryResult> {
  const { table } = change.destination;
  const move = change.move();
  if (!table.hasPlacementTrigger) await run.check();
  const result = table.hasPlacementTrigger ? await tryInPlace(run, typeof move !== 'string') : undefined;
  if (result) return result;
  if (typeof move !== 'string') return moveRows(run, change, move);
  throw new YardError(
    'PGYARD_KEY_CHANGE',
    `this UPDATE would move rows of "${table.name}" to another shard, which cannot be done exactly: ${move}.`,
    'in one transaction, insert the rows under their new key and delete the old ones.',
  );
}

async function moveRows(run: WriteRun, { destination }: KeyChange, move: RowMove): Promise<pg.QueryResult> {
  const taken = await run.take(sameOnEach(run.plan.shards, new SqlBuilder(run.values).add(move.take)));
  // The rows' locks now keep the table as it is. A column or a foreign key that we did not know of would lose data.
  if (!(await run.session.schema.isCurrent(destination.table))) throw changedUnderway(`"${destination.table.name}"`);
  const insert: Insert = {
    destination,
    text: () => ({ prefix: [], head: move.head, columns: undefined, tail: move.returning }),
    columns: move.columns,
    override: 'system',
    returning: move.returning.length > 0,
    upserts: false,
    updates: false,
    conflictsElsewhere: false,
    tailUsesPrefix: false,
    tailShard: undefined,
  };
  const types = move.columns.map(({ baseTypeSql }) => baseTypeSql);
  return Object.assign(await insertRows(run, insert, taken.rows as TextRows, types), { command: 'UPDATE', oid: null });
}
