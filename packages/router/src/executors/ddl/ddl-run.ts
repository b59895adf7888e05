import type { DdlPlan } from '@pgyard/planner';
import type pg from 'pg';
import type { Attempt } from '../attempt/attempt';
import { send } from '../single/send';
import { forgetReads } from './catalog-reads';
import type { Site } from './site';

/** One DDL statement on its way through the shards. */
export interface DdlRun {
  readonly plan: DdlPlan;
  readonly attempt: Attempt;
  readonly home: Site;
}

/** Sends the caller's own statement to the home shard, whose result and notices the caller gets. */
export async function runAtHome({ attempt, home }: DdlRun, text = attempt.job.request.text): Promise<pg.QueryResult> {
  forgetReads(attempt, home.shard);
  const request = { ...attempt.job.request, text };
  return (await send(attempt, home.lease, request)) as pg.QueryResult;
}
