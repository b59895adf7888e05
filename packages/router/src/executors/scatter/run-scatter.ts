import type { ScatterPlan } from '@pgyard/planner';
import type pg from 'pg';
import { noteRows } from '../../cluster/rows/note-sightings';
import { addFields, Result } from '../../driver/result-shape';
import type { Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import type { ShardAccess } from '../attempt/shard-access';
import { outletOf } from '../attempt/outlet';
import { overflowScatter } from './overflow-scatter';
import { openScatter } from './scatter-rows';
import type { ScatterRequest } from './scatter-run';
import { streamScatter } from './stream-scatter';

/** Answers a read of several shards, whole or through the caller's cursor or stream. */
export function runScatter(plan: ScatterPlan, attempt: Attempt): Promise<Answer> {
  const request = scatterRequest(attempt);
  const outlet = outletOf(attempt);
  if (outlet) return overflowScatter(plan, request, attempt, outlet);
  return request.streaming ? streamScatter(plan, request, attempt) : readWhole(plan, request, attempt);
}

export function scatterRequest(attempt: Attempt): ScatterRequest {
  const { session, job } = attempt;
  const { values = [], options, submittable, ownedOnly, exactDespite } = job.request;
  const sightings = options?.binary ? undefined : job.sightings;
  return {
    values,
    types: options?.types ?? session.types,
    rowMode: options?.rowMode,
    binary: options?.binary,
    limits: session.options.gatherLimit,
    partial: job.route.partial === true,
    streaming: submittable !== undefined,
    ownedOnly,
    exact: exactDespite !== undefined,
    onRows: sightings && ((shard, rows) => noteRows(attempt.rows, sightings, shard, rows)),
  };
}

/** It settles once all its connections are idle or destroyed. */
async function readWhole(plan: ScatterPlan, request: ScatterRequest, access: ShardAccess): Promise<pg.QueryResult> {
  const rows = await openScatter(plan, request, access);
  const result = new Result(request.rowMode, request.types);
  try {
    addFields(result, rows.fields);
    for (let batch = await rows.next(); batch; batch = await rows.next()) {
      for (const row of batch) result.rows.push(result.parseRow(row));
    }
  } finally {
    await rows.close();
  }
  result.command = 'SELECT';
  result.rowCount = result.rows.length;
  return request.partial ? Object.assign(result, { missingShards: rows.missingShards }) : result;
}
