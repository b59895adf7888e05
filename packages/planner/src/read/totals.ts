import type { Node, SelectStmt } from 'libpg-query';
import type { SortKey, Total, Totals } from '../plan/read-plan';
import { strings } from '../sql/names';
import { callBuiltIn, isSameTree, resTargets, unwrapAll } from '../sql/tree';
import type { Gathered } from './gathered';
import { totalCount } from './partial-aggregates';
import { rowWindow, sortKey } from './whole-select';

const CLAUSES = [
  'targetList',
  'fromClause',
  'groupClause',
  'sortClause',
  'limitCount',
  'limitOffset',
  'limitOption',
  'op',
];
const EXTREMES = [
  ['min', 'min'],
  ['max', 'max'],
  ['bool_and', 'min'],
  ['every', 'min'],
  ['bool_or', 'max'],
] as const;
/** Past this many gathered columns the saving is not worth the search. */
const MAX_COLUMNS = 64;

/** What a finishing statement does, if that is no more than to add up, sort and cut the groups of one gather. */
export function totalsOf(select: SelectStmt, gathered: Gathered): Totals | undefined {
  const { fromClause, groupClause = [], limitOption } = select;
  const window = rowWindow(select);
  const isPlain = Object.entries(select).every(([clause, value]) => value === undefined || CLAUSES.includes(clause));
  if (!isPlain || !window || limitOption === 'LIMIT_OPTION_WITH_TIES') return undefined;
  if (!isSameTree(fromClause, [gathered.table()]) || gathered.targets.length > MAX_COLUMNS) return undefined;

  const forms = gathered.targets.flatMap((_target, column) => formsOf(gathered, column));
  const targets = resTargets(select.targetList);
  const totalOf = (node: Node | undefined): Total | undefined => forms.find(([form]) => isSameTree(form, node))?.[1];
  const itemOf = (node: Node | undefined): Total | undefined => {
    if (node && 'A_Const' in node) return totalOf(targets[(node.A_Const.ival?.ival ?? 0) - 1]?.val);
    if (!node || !('ColumnRef' in node) || node.ColumnRef.fields?.length !== 1) return totalOf(node);
    // A bare name is an output's, unless a gathered column has it too.
    const [name = ''] = strings(node.ColumnRef.fields);
    const named = targets.filter((target) => target.name === name);
    return named.length === 1 && !name.startsWith('pgyard_') ? totalOf(named[0]?.val) : undefined;
  };

  const sorts = unwrapAll(select.sortClause, 'SortBy');
  const groups = groupClause.map(itemOf);
  const keys = groups.flatMap((total) => (total?.kind === 'key' ? [total.column] : []));
  const wanted = [
    ...targets.map(({ val }) => totalOf(val)),
    ...sorts.map(({ node, useOp }) => (useOp ? undefined : itemOf(node))),
  ];
  const columns = wanted.flatMap((total) =>
    total && (total.kind !== 'key' || keys.includes(total.column)) ? [total] : [],
  );
  if (targets.length === 0 || keys.length < groups.length || columns.length < wanted.length) return undefined;
  const order = sorts.map((sort, index): SortKey => sortKey(sort, targets.length + index));
  return { keys, columns, width: targets.length, order, window };
}

function formsOf(gathered: Gathered, column: number): (readonly [Node, Total])[] {
  const value = gathered.column(column);
  const sum = callBuiltIn('sum', value);
  return [
    [value, { kind: 'key', column }],
    [totalCount(sum), { kind: 'count', column }],
    [gathered.castLike(sum, column), { kind: 'sum', column }],
    ...EXTREMES.map(([name, kind]) => [callBuiltIn(name, value), { kind, column }] as const),
  ];
}
