import { SqlBuilder, unsupported, type ExplainPlan, type ScatterPlan, type WritePlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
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

export async function stepsOf(plan: ExplainPlan, attempt: Attempt, runner: Runner): Promise<Steps> {
  const { text, inner, analyze } = plan;
  const { request, route, effects } = attempt.job;
  if (inner.kind === 'write') {
    const steps = await stepsOfWrite(inner, plan, attempt, runner);
    const startedAt = performance.now();
    const result = analyze && (await runner.run(attempt.session, { ...request, text, options: TEXT_ROWS, route }));
    const actual = result ? { ms: performance.now() - startedAt, rows: result.rowCount ?? 0 } : undefined;
    return { steps, canRepeat: false, actual };
  }
  if (analyze && !(route.scatter ?? attempt.session.options.scatter))
    throw unsupported('EXPLAIN ANALYZE would read several shards, and scatter is turned off.', 'leave out ANALYZE.');
  if (plan.isGeneric && inner.read.parameters > 0) throw needsValues();
  const startedAt = performance.now();
  const { steps, rows } = await stepsOfRead(inner, request.values ?? [], attempt, !analyze);
  const actual = analyze ? { ms: performance.now() - startedAt, rows } : undefined;
  return { steps, canRepeat: !effects.writes && !inner.read.locks, actual };
}

function needsValues(): Error {
  return unsupported(
    'this statement has no generic plan: over several shards, its steps and their shards depend on the values of its parameters.',
    "leave out GENERIC_PLAN and give values, or get one shard's generic plan with the route { shard }.",
  );
}

async function stepsOfRead(
  plan: ScatterPlan,
  values: readonly unknown[],
  attempt: Attempt,
  isDry: boolean,
): Promise<{ steps: SentStep[]; rows: number }> {
  const steps: SentStep[] = [];
  const request = { ...scatterRequest(attempt), values, binary: false, explained: { steps, isDry } };
  const answer = await openScatter(plan, request, attempt);
  let rows = 0;
  try {
    for (let batch = await answer.next(); batch; batch = await answer.next()) rows += batch.length;
  } finally {
    await answer.close();
  }
  return { steps, rows };
}

/** The reads that come first. What follows depends on their rows, so the caller's own text stands for it. */
async function stepsOfWrite(
  plan: WritePlan,
  explain: ExplainPlan,
  attempt: Attempt,
  runner: Runner,
): Promise<SentStep[]> {
  const { request } = attempt.job;
  const { write } = plan;
  const on = (shards: readonly ShardName[], name: string, sql: string, given: readonly unknown[] = []): SentStep[] =>
    shards.map((shard) => ({ name, shard, statement: { sql, values: given.map((value) => prepareValue(value)) } }));
  const reads =
    write.kind === 'by-row' ? [write.read] : write.kind === 'staged' ? write.reads.map(({ sql }) => sql) : [];
  const steps: SentStep[] = [];
  for (const [index, pieces] of reads.entries()) {
    const { text: sql, values } = new SqlBuilder(request.values).add(pieces);
    if (explain.isGeneric && values.length > 0) throw needsValues();
    const { plan: read } = await runner.plan(attempt.session, { ...request, text: sql, values });
    const name = `read ${index + 1}`;
    if (read.kind === 'scatter') {
      const own = await stepsOfRead(read, values, attempt, true);
      steps.push(...own.steps.map((step) => ({ ...step, name: `${name}: ${step.name}` })));
    } else steps.push(...on([read.kind === 'single' ? read.shard : attempt.home], name, sql, values));
  }
  // Only the home shard is sure to have all that another kind of write names.
  const isOnEach = ['each', 'key-change', 'values', 'lock'].includes(write.kind);
  return [
    ...steps,
    ...on(
      isOnEach ? plan.shards.toSorted() : [attempt.home],
      write.kind === 'lock' ? 'lock' : 'write',
      explain.text,
      request.values,
    ),
  ];
}
