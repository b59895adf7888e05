import { YardError } from '@pgyard/errors';
import { withinStack } from '../bind/too-complex';
import { ExtraParameter, type FinishStrategy, type MergeStrategy, type Strategy } from '../plan/read-plan';
import { parameter } from '../sql/tree';
import { withColumnTypes } from './gathered';
import { parametersOf, selectSql, type Generator, type ShardSelect } from './generate';
import { refusal } from './refusal';
import { withSemiJoins } from './semi-join';
import { Splitter, type Depth } from './split';
import { totalsOf } from './totals';
import { sortKey, wholeSelect, type WholeSelect } from './whole-select';

const DEPTHS: readonly Depth[] = ['aggregates', 'rows', 'tables'];

/** The ways to answer a statement, best first, each worked out when it is first wanted. Throws if there is none. */
export function lazyStrategies(generator: Generator, text: string, locks: boolean): () => Iterable<Strategy> {
  const builders = [
    (): Strategy | undefined => merge(generator, text, locks),
    ...(locks ? [] : DEPTHS.map((depth) => () => finish(generator, depth))),
  ];
  const built: (Strategy | YardError | undefined)[] = [];
  return function* strategies() {
    let refused: YardError | undefined;
    let any = false;
    for (const [index, build] of builders.entries()) {
      if (index === built.length) built.push(attempt(build));
      const outcome = built[index];
      if (outcome instanceof YardError) refused ??= outcome;
      else if (outcome) {
        any = true;
        yield outcome;
      }
    }
    if (!any) throw refused ?? refusal('locking', 'shards cannot tell alone which rows it would lock');
  };
}

function attempt(build: () => Strategy | undefined): Strategy | YardError | undefined {
  try {
    return withinStack(build);
  } catch (error) {
    if (error instanceof YardError) return error;
    throw error;
  }
}

function merge(generator: Generator, text: string, locks: boolean): MergeStrategy | undefined {
  const { root } = generator.footprint.bound;
  const { sortClause, limitCount, limitOffset, limitOption } = root.select;
  const whole = wholeSelect(generator, root, true);
  if (!whole?.rows || whole.distinct || limitOption === 'LIMIT_OPTION_WITH_TIES') return undefined;
  if (whole.order.some(({ sort }) => sort.useOp)) return undefined;
  // Shards would lock rows that the merge then leaves out. Without an order, they can take turns to fill the limit.
  if (locks && (limitOffset || (limitCount && sortClause))) return undefined;

  const unchanged = whole.hidden === 0 && !limitCount && !limitOffset;
  const part = locks && limitCount ? inTurns(generator, whole) : whole;
  return {
    kind: 'merge',
    gather: generator.gather('pgyard_rows_1', part, unchanged ? text : undefined),
    order: whole.order.map(({ column, sort }) => sortKey(sort, column)),
    hidden: whole.hidden,
    window: whole.rows,
  };
}

function inTurns(generator: Generator, whole: WholeSelect): ShardSelect {
  const limitCount = parameter(generator.parameters + ExtraParameter.limit);
  return { ...whole, window: whole.rows, select: { ...whole.select, limitCount, limitOption: 'LIMIT_OPTION_COUNT' } };
}

function finish(generator: Generator, depth: Depth): FinishStrategy {
  const splitter = new Splitter(generator, depth);
  const select = generator.pinned(splitter.level(generator.footprint.bound.root));
  const parts = splitter.gathers.map((pending) => ({ ...pending, name: pending.gathered.name }));
  const [only, another] = splitter.gathers;
  return {
    kind: 'finish',
    tier: splitter.gathers.every(({ reduces }) => reduces) ? 2 : 3,
    gathers: withSemiJoins(generator, parts).map((part) => generator.gather(part.name, part)),
    select,
    sql: selectSql(withColumnTypes(select, () => undefined)),
    parameters: parametersOf(select),
    rightsChecks: splitter.rightsChecks,
    totals: only?.reduces && !another ? totalsOf(select, only.gathered) : undefined,
  };
}
