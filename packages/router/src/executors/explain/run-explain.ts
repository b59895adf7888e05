import { isOff, type ExplainPlan } from '@pgyard/planner';
import pg from 'pg';
import { parsedResult } from '../../driver/results';
import { serverError } from '../../driver/server-error';
import { Wire } from '../../driver/wire';
import { notInSubmittable } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import type { Runner } from '../attempt/runner';
import { FINISH, type SentStep } from '../scatter/scatter-run';
import { ESTIMATES, figuresOf, MEASURES, textLines, toXml, toYaml, type PlanNode } from './plan-formats';
import { stepsOf, type Steps } from './steps';

/** The type of the result's column. */
const FORMATS = new Map([
  ['text', 25],
  ['yaml', 25],
  ['json', 114],
  ['xml', 142],
]);
const NEED_ANALYZE = ['analyze', 'timing', 'wal', 'serialize'];

/** One step on one shard. */
interface Explained {
  readonly node: PlanNode;
  /** The shard's own plan, if the format is text. */
  readonly lines: readonly string[];
  readonly fields: readonly pg.FieldDef[];
}

/** Answers EXPLAIN with one tree: the router's node, under it one for each step and shard, and under that its plan. */
export async function runExplain(plan: ExplainPlan, attempt: Attempt, runner: Runner): Promise<pg.QueryResult> {
  const { session, job } = attempt;
  if (job.request.submittable) throw notInSubmittable('EXPLAIN over several shards');
  const format = plan.options.get('format') ?? 'text';
  const dataTypeID = FORMATS.get(format);
  if (!dataTypeID) throw serverError('22023', `unrecognized value for EXPLAIN option "format": "${format}"`);
  if (plan.analyze && plan.isGeneric)
    throw serverError('22023', 'EXPLAIN options ANALYZE and GENERIC_PLAN cannot be used together');
  const { steps, canRepeat, actual } = await stepsOf(plan, attempt, runner);
  const options = [...plan.options].filter(([name]) => canRepeat || !plan.analyze || !NEED_ANALYZE.includes(name));
  const parts: Explained[] = [];
  for (const step of steps) parts.push(await explainStep(attempt, step, new Map(options), format === 'text'));

  const root = rootOf(plan, parts, actual);
  const time = actual && isOn(plan, 'summary') ? Number(actual.ms.toFixed(3)) : undefined;
  const query: PlanNode = { Plan: root, ...(time !== undefined && { 'Execution Time': time }) };
  const lines =
    format === 'text'
      ? [
          ...textLines(
            root,
            parts.map(({ node, lines }) => textLines(node, [lines])),
          ),
          ...(time === undefined ? [] : [`Execution Time: ${time.toFixed(3)} ms`]),
        ]
      : [format === 'json' ? JSON.stringify([query], null, 2) : format === 'xml' ? toXml(query) : toYaml([query])];
  const fields = (parts[0]?.fields ?? []).map((field) => ({ ...field, dataTypeID }));
  const { rowMode, types = session.types } = job.request.options ?? {};
  const rows = lines.map((line) => [line]);
  return Object.assign(parsedResult(fields, rows, { rowMode, types }), { command: 'EXPLAIN' });
}

async function explainStep(
  attempt: Attempt,
  { name, shard, statement }: SentStep,
  options: ReadonlyMap<string, string>,
  asText: boolean,
): Promise<Explained> {
  const wire = new Wire(shard, await attempt.connection(shard), () => undefined);
  // A server takes 0 and 1 for booleans only without quotes.
  const literal = (value: string): string => (['', '0', '1'].includes(value) ? value : pg.escapeLiteral(value));
  const list = [...new Map(options).set('format', asText ? 'text' : 'json')]
    // It takes no values with GENERIC_PLAN. These are the router's own, and the caller's statement has no parameters.
    .filter(([option]) => option !== 'generic_plan' || !statement.values?.length)
    .map(([option, value]) => `${pg.escapeIdentifier(option)} ${literal(value)}`);
  try {
    attempt.session.running.check();
    const { rows, fields } = await wire.run({ ...statement, sql: `EXPLAIN (${list.join(', ')}) ${statement.sql}` });
    const text = rows.map(([line]) => line ?? '');
    // What follows the tree, such as the planning time, starts at the margin again.
    const end = text.findIndex((line, index) => index > 0 && !line.startsWith(' '));
    const lines = asText ? text.slice(0, end < 0 ? undefined : end) : [];
    const own = asText ? figuresOf(text) : (JSON.parse(text.join('')) as [{ Plan: PlanNode }])[0].Plan;
    const numbers = Object.entries(own).filter(([key]) => ESTIMATES.includes(key) || MEASURES.includes(key));
    const node = {
      ...customScan('pgyard step'),
      'Parent Relationship': 'Member',
      ...Object.fromEntries(numbers),
      ...{ Step: name, Shard: shard, SQL: statement.sql, Plans: [{ ...own, 'Parent Relationship': 'Outer' }] },
    };
    return { node, fields, lines };
  } finally {
    await wire.close();
  }
}

function rootOf(plan: ExplainPlan, parts: readonly Explained[], actual: Steps['actual']): PlanNode {
  const nodes = parts.map(({ node }) => node);
  const sum = (key: string, some = nodes): number => some.reduce((total, node) => total + Number(node[key]), 0);
  // Without ANALYZE the finishing server plans for no rows, so the shards' estimate says more.
  const finishing = nodes.filter(({ Step }) => Step === FINISH);
  const last = plan.analyze && finishing.length > 0 ? finishing : nodes.filter(({ Step }) => Step === nodes[0]?.Step);
  const ms = Number(actual?.ms.toFixed(3));
  return {
    ...customScan('pgyard'),
    ...(isOn(plan, 'costs') && {
      'Startup Cost': 0,
      'Total Cost': Number(sum('Total Cost').toFixed(2)),
      'Plan Rows': sum('Plan Rows', last),
      'Plan Width': Number(nodes.at(-1)?.['Plan Width']),
    }),
    ...(actual && isOn(plan, 'timing') && { 'Actual Startup Time': ms, 'Actual Total Time': ms }),
    ...(actual && { 'Actual Rows': actual.rows, 'Actual Loops': 1 }),
    Reason: plan.reason,
    Plans: nodes,
  };
}

function customScan(provider: string): PlanNode {
  return {
    'Node Type': 'Custom Scan',
    'Custom Plan Provider': provider,
    'Parallel Aware': false,
    'Async Capable': false,
  };
}

/** Of the options that are on by default. */
function isOn({ options }: ExplainPlan, name: string): boolean {
  return !isOff(options.get(name) ?? '');
}
