import type { ScatterPlan } from '@pgyard/planner';
import type pg from 'pg';
import { OVERFLOW_BYTES } from '../../driver/overflow';
import { commandResult } from '../../driver/results';
import type { RawRow } from '../../driver/wire';
import { markSubmitted } from '../../session/request';
import type { RowOutlet } from '../../session/row-outlet';
import type { Attempt } from '../attempt/attempt';
import { sizeOf } from './feed';
import { openScatter } from './scatter-rows';
import type { ScatterRequest } from './scatter-run';

/** What a row takes besides its values, so that many empty ones count too. */
const ROW_BYTES = 16;

/** Reads a scatter as a stream. A small answer is given whole, and the rows of a large one go to the outlet. */
export async function overflowScatter(
  plan: ScatterPlan,
  request: ScatterRequest,
  attempt: Attempt,
  outlet: RowOutlet,
): Promise<pg.QueryResult> {
  const { running } = attempt.session;
  const source = await openScatter(plan, { ...request, streaming: true }, attempt);
  const { fields } = source;
  let rows: RawRow[] = [];
  let [bytes, count] = [0, 0];
  try {
    for (let batch = await source.next(); batch; batch = await source.next()) {
      for (const row of batch) bytes += ROW_BYTES + sizeOf((rows[rows.length] = row));
      count += batch.length;
      if (bytes < OVERFLOW_BYTES) continue;
      markSubmitted(attempt.job.request);
      running.resetClock();
      await outlet.take(fields, rows);
      [rows, bytes] = [[], 0];
      running.check();
      if (outlet.isClosed) break;
    }
  } finally {
    await source.close();
  }
  return Object.assign(commandResult('SELECT', count), { fields, rows });
}
