import type { Node } from 'libpg-query';
import { isGrouped, isLimited, outputIndexOf, type Bound, type Query, type Source } from '../bind/bound';
import type { FirstRows } from '../plan/read-plan';
import { dottedName } from '../sql/names';
import { conjuncts, integer, unwrap, unwrapAll, visit } from '../sql/tree';
import type { Generator, ShardSelect } from './generate';
import type { Selected } from './select-list';
import { rowWindow, shardLimit, sortKey, type WholeSelect } from './whole-select';

type SortedColumn = WholeSelect['order'][number];

/**
 * Gives a gather of rows its level's ORDER BY and LIMIT, so that subqueries are fetched only for one page of outer rows.
 * The shards must apply all of WHERE. `gather` adds a column for an expression, unless it cannot.
 */
export function withFirstRows<T extends ShardSelect>(
  generator: Generator,
  query: Query,
  selected: readonly Selected[] | undefined,
  part: T,
  gather: (expression: Node) => number | undefined,
): T {
  const { bound } = generator.footprint;
  const { limitOption, distinctClause, sortClause } = query.select;
  const rows = rowWindow(query.select);
  const limitCount = rows && query.select.limitCount && shardLimit(generator, query.select, rows);
  if (!limitCount || !selected || isGrouped(query) || query.windows.length > 0 || distinctClause) return part;
  if (returnsSets(bound, query)) return part;

  const order: SortedColumn[] = [];
  for (const sort of unwrapAll(sortClause, 'SortBy')) {
    const output = sort.node && outputIndexOf(bound, sort.node);
    const expression = output === undefined ? sort.node : selected[output]?.value;
    const index = expression && gather(expression);
    if (index === undefined) return part;
    order.push({ sort, column: index });
  }
  const byPosition = order.map(({ sort, column }): Node => ({ SortBy: { ...sort, node: integer(column + 1) } }));
  return {
    ...part,
    first: firstRowsOf(query, order),
    select: { ...part.select, sortClause: sortClause && byPosition, limitCount, limitOption },
    window: 'ParamRef' in limitCount ? rows : undefined,
  };
}

/** For a gather that has its level's ORDER BY and LIMIT. */
export function firstRowsOf({ select }: Query, order: readonly SortedColumn[]): FirstRows | undefined {
  const window = select.limitCount && select.limitOption !== 'LIMIT_OPTION_WITH_TIES' && rowWindow(select);
  if (!window || order.some(({ sort }) => sort.useOp)) return undefined;
  return { window, order: order.map(({ sort, column }) => sortKey(sort, column)) };
}

/** Whether each row of a FROM item that passes `filters` gives the level at least one row. */
export function keepsEachRow(bound: Bound, query: Query, item: Source, filters: readonly Node[]): boolean {
  const isAggregate = (node: Node): boolean =>
    'FuncCall' in node &&
    bound.context.schema.routines(dottedName(node.FuncCall.funcname)).every(({ kind }) => kind === 'aggregate');
  const givesOneRow = (source: Source): boolean => {
    if (source.kind !== 'subquery') return false;
    const inner = source.query;
    const { groupClause, havingClause } = inner.select;
    const isTotal = !inner.unsure && inner.aggregates.some(isAggregate) && !groupClause && !havingClause;
    return isTotal && !isLimited(inner) && !returnsSets(bound, inner);
  };
  const keeps = (source: Source | undefined): boolean => {
    if (source === item) return true;
    if (source?.kind !== 'join') return false;
    const { jointype, quals, usingClause, isNatural } = source.join;
    const isCross = !usingClause && !isNatural && (!quals || unwrap(quals, 'A_Const')?.boolval?.boolval === true);
    const isKept = jointype === 'JOIN_LEFT' || (jointype === 'JOIN_INNER' && isCross && givesOneRow(source.right));
    return isKept && keeps(source.left);
  };
  const [first, ...rest] = query.from;
  return keeps(first) && rest.every(givesOneRow) && conjuncts(query.where).every((node) => filters.includes(node));
}

/** Such a function in the select list may give no row. */
function returnsSets({ context, queries }: Bound, { select }: Query): boolean {
  let found = false;
  visit([select.targetList, select.sortClause], (node) => {
    const name = 'FuncCall' in node && dottedName(node.FuncCall.funcname);
    found ||= name && context.schema.routines(name).some(({ returnsSet }) => returnsSet);
    return !queries.has(node);
  });
  return found;
}
