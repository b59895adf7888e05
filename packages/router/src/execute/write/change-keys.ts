import { YardError } from '@pgyard/errors';
import { OWNERSHIP_CONSTRAINT } from '@pgyard/shard-map';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { TextRows } from '../../nodes/connection';
import type { Insert, KeyChange, PartsPlan, RowMove } from '../../plan/write/write-plan';
import { SqlBuilder } from '../../sql/pieces';
import { insertRows } from './insert-rows';
import { AS_TEXT_ROWS } from './write-run';
import type { WriteRun } from './write-run';

export function sameOnEach(
  shards: readonly ShardName[],
  { text, values }: { text: string; values: unknown[] | undefined },
): Omit<PartsPlan, 'kind' | 'reason'> {
  return {
    parts: shards.map((shard) => ({ shard, text, values })),
    numbered: false,
    inTurn: true,
    reference: undefined,
  };
}

/** Most UPDATEs that set the key leave each row where it is. So it is tried as it is, and the guards tell if not. */
export async function changeKeys(
  run: WriteRun,
  shards: readonly ShardName[],
  change: KeyChange,
): Promise<pg.QueryResult> {
  const { table } = change.destination;
  const move = change.move();
  if (table.equipped) {
    if (typeof move !== 'string') await run.control('savepoint pgyard_key_change');
    try {
      const result = await run.send(sameOnEach(shards, run.job.request));
      if (typeof move !== 'string') await run.control('release pgyard_key_change');
      return result;
    } catch (error) {
      if ((error as pg.DatabaseError).constraint !== OWNERSHIP_CONSTRAINT) throw error;
      if (typeof move !== 'string') await run.control('rollback to pgyard_key_change; release pgyard_key_change');
    }
  } else await run.check();
  if (typeof move !== 'string') return moveRows(run, shards, change, move);
  throw new YardError(
    'PGYARD_KEY_CHANGE',
    `this UPDATE would move rows of "${table.name}" to another shard, which cannot be done exactly: ${move}.`,
    'in one transaction, insert the rows under their new key and delete the old ones.',
  );
}

async function moveRows(
  run: WriteRun,
  shards: readonly ShardName[],
  { destination }: KeyChange,
  move: RowMove,
): Promise<pg.QueryResult> {
  await run.checkExactText();
  const taken = await run.send(sameOnEach(shards, new SqlBuilder(run.values).add(move.take)), AS_TEXT_ROWS);
  // The rows' locks now keep the table as it is. A column or a foreign key that we did not know of would lose data.
  if (!(await run.session.schema.isCurrent(destination.table))) {
    throw new YardError(
      'PGYARD_SCHEMA_CHANGED',
      `"${destination.table.name}" changed under this statement.`,
      'run it again.',
    );
  }
  const insert: Insert = {
    destination,
    text: () => ({ prefix: [], head: move.head, columns: undefined, tail: move.returning }),
    columns: move.columns,
    override: 'system',
    returning: move.returning.length > 0,
    upserts: false,
    tailUsesPrefix: false,
    tailShard: undefined,
  };
  const types = move.columns.map(({ baseTypeSql }) => baseTypeSql);
  return Object.assign(await insertRows(run, insert, taken.rows as TextRows, types), { command: 'UPDATE', oid: null });
}
