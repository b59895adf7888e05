import { YardError } from '@pgyard/errors';
import type { SelectStmt } from 'libpg-query';
import { leavesOf, type Source } from '../bind/bound';
import { withinStack } from '../bind/too-complex';
import {
  ExtraParameter,
  type FinishStrategy,
  type GatherJoin,
  type MergeStrategy,
  type Strategy,
} from '../plan/read-plan';
import { parameter } from '../sql/tree';
import { withColumnTypes } from './gathered';
import { parametersOf, selectSql, type Generator, type ShardSelect } from './generate';
import { mayNarrowShards } from './local-gather';
import type { PendingGather } from './pending-gather';
import { refusal } from './refusal';
import { withSemiJoins } from './semi-join';
import { Splitter } from './split';
import type { Depth } from './split-state';
import { totalsOf } from './totals';
import { sortKey, wholeSelect, type WholeSelect } from './whole-select';

const DEPTHS: readonly Depth[] = ['aggregates', 'rows', 'tables'];

/** The ways to answer a statement, best first, each worked out when it is first wanted. Throws if there is none. */
export function lazyStrategies(generator: Generator, text: string, locks: boolean): () => Iterable<Strategy> {
  const builders = [
    (): Strategy | undefined => merge(generator, text, locks),
    (): Strategy | undefined => (locks ? undefined : withLocalGathers(generator)),
    ...(locks ? [] : DEPTHS.map((depth) => () => finish(generator, split(generator, depth)))),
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

interface Split {
  readonly select: SelectStmt;
  readonly gathers: readonly PendingGather[];
  readonly rightsChecks: readonly string[];
  readonly joins: readonly GatherJoin[];
}

function split(generator: Generator, depth: Depth, mayGather?: (local: Source) => boolean): Split {
  const splitter = new Splitter(generator, depth, mayGather);
  const select = generator.pinned(splitter.level(generator.footprint.bound.root));
  return {
    select,
    gathers: withSemiJoins(generator, splitter.state.gathers),
    rightsChecks: splitter.state.rightsChecks,
    joins: splitter.state.joins,
  };
}

/** Gathers just those tables of one server whose values turn out to narrow a sharded table. */
function withLocalGathers(generator: Generator): FinishStrategy | undefined {
  const { footprint } = generator;
  const levels = [...footprint.bound.queries.values()];
  const leaves = levels.flatMap((level) =>
    level.from.flatMap(leavesOf).filter((leaf) => mayNarrowShards(footprint, leaf, level)),
  );
  for (let wanted = new Set(leaves); wanted.size > 0;) {
    const tried = split(generator, 'aggregates', (source) => wanted.has(source));
    const locals = tried.gathers.filter(({ local }) => local);
    const awaited = tried.gathers.flatMap(({ semiJoins = [] }) => semiJoins.map(({ gather }) => gather));
    const used = locals.filter(({ gathered }) => awaited.includes(gathered.name));
    if (used.length > 0 && used.length === locals.length) return finish(generator, tried);
    wanted = new Set(used.flatMap(({ local }) => local ?? []));
  }
  return undefined;
}

function finish(generator: Generator, { select, gathers, rightsChecks, joins }: Split): FinishStrategy {
  const [only, another] = gathers;
  return {
    kind: 'finish',
    tier: gathers.every(({ reduces }) => reduces) ? 2 : 3,
    gathers: gathers.map(({ gathered, ...part }) =>
      generator.gather(gathered.name, { ...part, lookupColumn: gathered.lookup?.column }),
    ),
    select,
    sql: selectSql(withColumnTypes(select, () => undefined)),
    parameters: parametersOf(select),
    rightsChecks,
    joins,
    totals: only?.reduces && !another ? totalsOf(select, only.gathered) : undefined,
  };
}
