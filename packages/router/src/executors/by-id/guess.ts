import type { ByIdPlan, Plan } from '@pgyard/planner';
import type { ShardKey, ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { FoundBy } from '../../cluster/events/events';
import type { RowMemory } from '../../cluster/rows/row-memory';
import type { Job } from '../../session/job';
import type { Transaction } from '../../session/transaction';

/** Where the rows of a statement are likely to be. */
export interface Guess {
  readonly shards: readonly ShardName[];
  readonly by: FoundBy;
}

export const REASONS: Readonly<Record<FoundBy, string>> = {
  memory: 'the row with its id was last seen there',
  transaction: 'the row with its id is likely to be where its transaction is',
  lookup: 'the stored index has its id there',
  'every-shard': 'the row with its id could be on any shard',
};

/** Undefined unless there is a likely shard for every value. */
export function firstGuess(memory: RowMemory, plan: ByIdPlan, transaction?: Transaction): Guess | undefined {
  const shards: ShardName[] = [];
  let by: FoundBy = 'memory';
  for (const value of plan.values) {
    let shard = recall(memory, plan, value);
    if (shard === undefined) [shard, by] = [transaction?.lastShard?.name, 'transaction'];
    if (shard === undefined || (by === 'transaction' && !plan.shards.includes(shard))) return undefined;
    if (!shards.includes(shard)) shards.push(shard);
  }
  return { shards, by };
}

export function recall(memory: RowMemory, { column, shards }: ByIdPlan, value: ShardKey): ShardName | undefined {
  const shard = memory.shardOf(column, value);
  return shard !== undefined && shards.includes(shard) ? shard : undefined;
}

/** Each value may cost two statements, where asking every shard costs one for each. */
export function isWorthLookingUp({ lookup, shards }: ByIdPlan, count: number): boolean {
  return lookup !== undefined && count > 0 && 2 * count <= shards.length;
}

/** Whether the caller's own text may be tried, as it is, on a single shard that turns out not to have the rows. */
export function mayTryAlone({ way, values }: ByIdPlan): boolean {
  return way.kind === 'write' ? values.length === 1 && !way.locatesFirst : way.kind !== 'gated';
}

export function onShard(job: Job, shard: ShardName, by: FoundBy): Job & { plan: Extract<Plan, { kind: 'single' }> } {
  return { ...job, plan: { kind: 'single', shard, reason: REASONS[by] } };
}

/** Whether an answer to the caller's own text shows that no other shard has any of the rows. */
export function isWhole({ values }: ByIdPlan, result: pg.QueryResult): boolean {
  return countOf(result) >= values.length;
}

/** With pg's option `rows`, the count is only that of the last batch. */
export function countOf({ rowCount, rows }: pg.QueryResult): number {
  return Math.max(rowCount ?? 0, rows.length);
}
