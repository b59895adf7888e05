import { settleAll } from '@pgyard/errors';
import type { Part, PartsPlan } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { commandResult, parsedResult } from '../../driver/results';
import { TEXT_ROWS } from '../../driver/connection';
import type { Attempt } from '../attempt/attempt';
import { pinnedClock, type Pin } from '../attempt/clock';
import { send } from '../single/send';
import { withReferenceCopies } from './reference-copies';

/** Sends each shard its part, inside the transaction, and makes one result of theirs. */
export async function runParts(plan: PartsPlan, attempt: Attempt): Promise<pg.QueryResult> {
  const { session, job } = attempt;
  const { request } = job;
  const options = plan.numbered ? { ...TEXT_ROWS, binary: request.options?.binary } : request.options;
  let pin: Pin | undefined;
  const run = async ({ shard, text, values }: Part): Promise<pg.QueryResult> => {
    const lease = await attempt.lease(shard);
    session.running.check();
    try {
      const own = { ...request, text, values, options };
      return (await send(attempt, lease, pin?.(own, lease) ?? own)) ?? commandResult('');
    } catch (error) {
      throw Object.assign(error as Error, { shard });
    }
  };
  const parts = [...plan.parts].sort((a, b) => (a.shard < b.shard ? -1 : 1));
  const forEachPart = <T>(work: (part: Part) => Promise<T>): Promise<T[]> =>
    plan.inTurn ? inTurn(parts, work) : settleAll(parts.map(work));
  // Every shard is joined before any gets its part, so that one which turns the plan away finds nothing done.
  if (!plan.reference) await forEachPart(({ shard }) => attempt.lease(shard));
  const runAll = async (): Promise<pg.QueryResult[]> => {
    pin = await pinnedClock(attempt);
    return forEachPart(run);
  };
  const results = await (plan.reference ? withReferenceCopies(attempt, plan.reference, runAll) : runAll());

  const [result = commandResult('')] = results;
  const rowCount = result.rowCount === null ? null : results.reduce((sum, one) => sum + (one.rowCount ?? 0), 0);
  const rows = results.flatMap((one) => one.rows as unknown[]);
  if (!plan.numbered) return Object.assign(result, { rowCount, rows });
  const placed = (rows as TextRows).map((row) => ({ place: Number(row.pop()), row }));
  const ordered = placed.sort((a, b) => a.place - b.place).map(({ row }) => row);
  const format = { rowMode: request.options?.rowMode, types: request.options?.types ?? session.types };
  const parsed = parsedResult(result.fields.slice(0, -1), ordered, format);
  return Object.assign(parsed, { command: result.command, oid: result.oid, rowCount });
}

/** Two statements that each took one shard's locks first would deadlock, where on one server one would just wait. */
async function inTurn<T>(parts: readonly Part[], run: (part: Part) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  for (const part of parts) results.push(await run(part));
  return results;
}
