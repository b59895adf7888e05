import { settleAll } from '@pgyard/errors';
import type { AskEachPlan } from '@pgyard/planner';
import type pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import { commandResult } from '../../driver/results';
import type { Attempt } from '../attempt/attempt';
import { pinnedClock } from '../attempt/clock';
import { send } from '../single/send';

export interface ShardAnswer {
  readonly shard: string;
  readonly result: pg.QueryResult;
}

/** What such a plan gives in the place of one result. */
export interface ShardAnswers extends pg.QueryResult {
  readonly answers: readonly ShardAnswer[];
}

/** Sends the request to all its shards at once. */
export async function askEach({ shards }: AskEachPlan, attempt: Attempt): Promise<ShardAnswers> {
  const { request } = attempt.job;
  const leases: Lease[] = [];
  // In the order in which scatters take them, so that small pools cannot wait for each other.
  for (const shard of [...shards].sort()) leases.push(await blaming(shard, attempt.lease(shard)));
  const pin = await pinnedClock(attempt);
  attempt.session.running.check();
  const ask = async (lease: Lease): Promise<ShardAnswer> => {
    const shard = lease.shard.name;
    const result = await blaming(shard, send(attempt, lease, pin?.(request, lease) ?? request));
    return { shard, result: result as pg.QueryResult };
  };
  return Object.assign(commandResult('SELECT'), { answers: await settleAll(leases.map(ask)) });
}

function blaming<T>(shard: string, work: Promise<T>): Promise<T> {
  return work.catch((error: Error) => Promise.reject(Object.assign(error, { shard })));
}
