import type { Part, PartsPlan } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../nodes/connection';
import { pinnedClock, type Pin } from '../clock';
import { commandResult, parsedResult } from '../results';
import { send } from '../send';
import type { StatementAccess } from '../statement-access';
import { withReferenceCopies } from './reference-copies';
import { AS_TEXT_ROWS } from './write-run';

/** Sends each shard its part, inside the transaction, and makes one result of theirs. */
export async function runParts(plan: PartsPlan, access: StatementAccess): Promise<pg.QueryResult> {
  const { session, job } = access;
  const { request } = job;
  const options = plan.numbered ? { ...AS_TEXT_ROWS, binary: request.options?.binary } : request.options;
  let pin: Pin | undefined;
  const run = async ({ shard, text, values }: Part): Promise<pg.QueryResult> => {
    const lease = await access.lease(shard);
    session.running.check();
    try {
      const own = { ...request, text, values, options };
      return (await send(session, lease, pin?.(own, lease) ?? own, () => undefined)) ?? commandResult('');
    } catch (error) {
      throw Object.assign(error as Error, { shard });
    }
  };
  const parts = [...plan.parts].sort((a, b) => (a.shard < b.shard ? -1 : 1));
  // Every shard is joined before any gets its part, so that one which turns the plan away finds nothing done.
  if (!plan.reference) await (plan.inTurn ? inTurn : atOnce)(parts, ({ shard }) => access.lease(shard));
  const runAll = async (): Promise<pg.QueryResult[]> => {
    pin = await pinnedClock(access);
    return plan.inTurn ? inTurn(parts, run) : atOnce(parts, run);
  };
  const results = await (plan.reference ? withReferenceCopies(access, plan.reference, runAll) : runAll());

  const [result = commandResult('')] = results;
  const rowCount = result.rowCount === null ? null : results.reduce((sum, one) => sum + (one.rowCount ?? 0), 0);
  const rows = results.flatMap((one) => one.rows as unknown[]);
  if (!plan.numbered) return Object.assign(result, { rowCount, rows });
  const ordered = (rows as TextRows)
    .map((row) => ({ place: Number(row.pop()), row }))
    .sort((a, b) => a.place - b.place);
  const parsed = parsedResult(
    result.fields.slice(0, -1),
    ordered.map(({ row }) => row),
    request.options?.rowMode,
    request.options?.types ?? session.types,
  );
  return Object.assign(parsed, { command: result.command, oid: result.oid, rowCount });
}

/** Two statements that each took one shard's locks first would deadlock, where on one server one would just wait. */
async function inTurn<T>(parts: readonly Part[], run: (part: Part) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  for (const part of parts) results.push(await run(part));
  return results;
}

async function atOnce<T>(parts: readonly Part[], run: (part: Part) => Promise<T>): Promise<T[]> {
  return (await Promise.allSettled(parts.map(run))).map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  });
}
