import type { DdlPlan } from '@pgyard/planner';
import type pg from 'pg';
import { send } from '../send';
import type { StatementAccess } from '../statement-access';
import type { Site } from './site';

/** One DDL statement on its way through the shards. */
export interface DdlRun {
  readonly plan: DdlPlan;
  readonly access: StatementAccess;
  readonly home: Site;
}

/** Sends the caller's own statement to the home shard, whose result and notices the caller gets. */
export async function runAtHome({ access, home }: DdlRun, text = access.job.request.text): Promise<pg.QueryResult> {
  const request = { ...access.job.request, text };
  return (await send(access.session, home.lease, request, () => undefined)) as pg.QueryResult;
}
