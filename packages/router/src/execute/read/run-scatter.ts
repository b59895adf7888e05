import type { ShardName } from '@pgyard/shard-map';
import pg from 'pg';
import type { ScatterPlan } from '../../plan/read/read-plan';
import type { ShardAccess } from '../shard-access';
import type { ScatterRequest } from './scatter-request';
import { openScatter } from './scatter-rows';
import type { RawRow } from './wire';

/** The methods with which pg fills its own results. */
interface ResultBuilder extends pg.QueryResult {
  addFields(fields: pg.FieldDef[]): void;
  parseRow(row: RawRow): pg.QueryResultRow;
  addCommandComplete(message: { text: string }): void;
}

const Result = pg.Result as unknown as new (rowMode: string | undefined, types: pg.CustomTypesConfig) => ResultBuilder;

/** Runs a scatter to its end. It settles once all its connections are idle or destroyed. */
export async function runScatter(
  plan: ScatterPlan,
  request: ScatterRequest,
  access: ShardAccess,
): Promise<pg.QueryResult & { missingShards?: readonly ShardName[] }> {
  const rows = await openScatter(plan, request, access, false);
  const result = new Result(request.rowMode, request.types);
  try {
    result.addFields(rows.fields);
    for (let batch = await rows.next(); batch; batch = await rows.next()) {
      for (const row of batch) result.rows.push(result.parseRow(row));
    }
  } finally {
    await rows.close();
  }
  result.addCommandComplete({ text: `SELECT ${result.rows.length}` });
  return request.partial ? Object.assign(result, { missingShards: rows.missingShards }) : result;
}
