import type { ScatterPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { addFields, Result } from '../../driver/result-shape';
import type { ShardAccess } from '../attempt/shard-access';
import type { ScatterRequest } from './scatter-request';
import { openScatter } from './scatter-rows';

/** Runs a scatter to its end. It settles once all its connections are idle or destroyed. */
export async function runScatter(
  plan: ScatterPlan,
  request: ScatterRequest,
  access: ShardAccess,
): Promise<pg.QueryResult & { missingShards?: readonly ShardName[] }> {
  const rows = await openScatter(plan, request, access, false);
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
