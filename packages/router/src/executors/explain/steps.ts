import { unsupported, type ExplainPlan, type ScatterPlan } from '@pgyard/planner';
import { TEXT_ROWS } from '../../driver/connection';
import { prepareValue } from '../../driver/exchange';
import type { Attempt } from '../attempt/attempt';
import type { Runner } from '../attempt/runner';
import { scatterRequest } from '../scatter/run-scatter';
import { openScatter } from '../scatter/scatter-rows';
import type { SentStep } from '../scatter/scatter-run';

/** What the router sends for a statement, and under ANALYZE how the whole of it went. */
export interface Steps {
  readonly steps: readonly SentStep[];
  /** They change nothing, so each can be run again under ANALYZE. */
  readonly canRepeat: boolean;
  readonly actual: { readonly ms: number; readonly rows: number } | undefined;
}

export function stepsOf(plan: ExplainPlan, attempt: Attempt, runner: Runner): Promise<Steps> {
  return plan.inner.kind === 'scatter'
    ? stepsOfRead(plan.inner, plan.analyze, attempt)
    : stepsOfWrite(plan, attempt, runner);
}

async function stepsOfRead(plan: ScatterPlan, analyze: boolean, attempt: Attempt): Promise<Steps> {
  const { route, effects } = attempt.job;
  if (analyze && !(route.scatter ?? attempt.session.options.scatter))
    throw unsupported('EXPLAIN ANALYZE would read several shards, and scatter is turned off.', 'leave out ANALYZE.');
  const steps: SentStep[] = [];
  const startedAt = performance.now();
  const request = { ...scatterRequest(attempt), binary: false, explained: { steps, isDry: !analyze } };
  const answer = await openScatter(plan, request, attempt);
  let rows = 0;
  try {
    for (let batch = await answer.next(); batch; batch = await answer.next()) rows += batch.length;
  } finally {
    await answer.close();
  }
  const actual = analyze ? { ms: performance.now() - startedAt, rows } : undefined;
  return { steps, canRepeat: !effects.writes && !plan.read.locks, actual };
}

/** What a write sends depends on the rows that it meets, so each shard shows its plan for the caller's own text. */
async function stepsOfWrite({ text, inner, analyze }: ExplainPlan, attempt: Attempt, runner: Runner): Promise<Steps> {
  const { request, route } = attempt.job;
  const statement = { sql: text, values: request.values?.map((value) => prepareValue(value)) ?? [] };
  // Only the home shard is sure to have all that another kind of write names.
  const isOnEach = inner.kind === 'write' && ['each', 'key-change', 'values', 'lock'].includes(inner.write.kind);
  const shards = isOnEach ? inner.shards.toSorted() : [attempt.home];
  const steps = shards.map((shard) => ({ name: 'write', shard, statement }));
  if (!analyze) return { steps, canRepeat: false, actual: undefined };
  const startedAt = performance.now();
  const result = await runner.run(attempt.session, { ...request, text, options: TEXT_ROWS, route });
  return { steps, canRepeat: false, actual: { ms: performance.now() - startedAt, rows: result?.rowCount ?? 0 } };
}
