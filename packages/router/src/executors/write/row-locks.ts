import { SHARD_SETTING, type RowLock } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { serverError } from '../../driver/server-error';
import { changedUnderway, type WriteRun } from './write-run';

/** One version of a row. Its id is its tableoid, ctid, xmin and shard, with spaces between. */
export interface RowVersion {
  readonly id: string;
  /** The JSON of its primary key. */
  readonly key: string;
}

/** Must come before any statement that works out row ids. */
export async function nameShards(run: WriteRun, shards: readonly ShardName[]): Promise<void> {
  const text = `select pg_catalog.set_config('${SHARD_SETTING}', $1, true)`;
  await run.ask(
    shards.map((shard) => ({ shard, text, values: [shard] })),
    false,
  );
}

export function shardOf(run: WriteRun, { isSharded }: RowLock, id: string): ShardName {
  const shard = isSharded ? id.split(' ').slice(3).join(' ') : run.session.home.name;
  if (!shard) throw changedUnderway('the shard map');
  return shard;
}

/** Gives the ids that the locked rows now have. With `inTurn`, shards take their turns in the order of their names. */
export async function lockRows(
  run: WriteRun,
  lock: RowLock,
  rows: readonly RowVersion[],
  inTurn: boolean,
): Promise<string[]> {
  const byShard = new Map<ShardName, RowVersion[]>();
  for (const row of rows) {
    const shard = shardOf(run, lock, row.id);
    if (!byShard.get(shard)?.push(row)) byShard.set(shard, [row]);
  }
  const parts = [...byShard].map(([shard, own]) => ({
    shard,
    text: lock.sql,
    values: lock.byKey
      ? [`[${own.map(({ key }) => key).join()}]`]
      : [own.map(({ id }) => id.split(' ')[1]), own.map(({ id }) => id)],
  }));
  return parts.length > 0 ? (await run.ask(parts, inTurn)).map(([id]) => id ?? '') : [];
}

/** Gives those of the ids that are still current, and locks nothing. */
export function peekRows(run: WriteRun, lock: RowLock, ids: readonly string[]): Promise<string[]> {
  const rows = ids.map((id) => ({ id, key: '' }));
  return lockRows(run, { ...lock, sql: lock.peekSql, byKey: false }, rows, false);
}

export function keptChanging(detail: string): Error {
  return serverError(
    '40001',
    `could not serialize access due to concurrent update: ${detail}`,
    'Run the transaction again.',
  );
}
