import type { Node, SelectStmt, SortBy } from 'libpg-query';
import { distinctOn, mayNameUnlistedOutput, outputIndexOf, termOf, type Bound, type Query } from '../bind/bound';
import { keyReader, type KeyReader } from '../bind/constant';
import { ExtraParameter, type RowWindowReader, type SortKey } from '../plan/read-plan';
import { survey } from '../prune/survey';
import { dottedName } from '../sql/names';
import { integer, parameter, shapeOf, target, unwrapAll } from '../sql/tree';
import { parametersOf, type Generator, type ShardSelect } from './generate';

const LARGEST = new Map([
  ['int2', 2 ** 15 - 1],
  ['int4', 2 ** 31 - 1],
]);

/** A level whose rows the shards can work out, leaving at most DISTINCT, ORDER BY and LIMIT to be done again. */
export interface WholeSelect extends ShardSelect {
  /** Columns of the shards' rows; a negative one counts from the end. */
  readonly order: readonly { readonly column: number; readonly sort: SortBy }[];
  readonly hidden: number;
  /** Set if shards may send the same row: the columns of DISTINCT ON, or none for plain DISTINCT. */
  readonly distinct: readonly number[] | undefined;
  /** Missing if LIMIT or OFFSET is more than a constant. */
  readonly rows: RowWindowReader | undefined;
}

/** `sorted` if each shard must send its rows in order. `correlated` if the caller supplies its outer columns. */
export function wholeSelect(
  generator: Generator,
  query: Query,
  sorted: boolean,
  correlated = false,
): WholeSelect | undefined {
  const { bound, locality } = generator.footprint;
  const part = survey(bound, query.body);
  if ((part.outerReferences.length > 0 && !correlated) || part.outerCtes.length > 0) return undefined;
  const apart = locality.choose(locality.ofQuery(query, 'distinct'), part, query);
  const drivers = apart ?? locality.choose(locality.ofQuery(query, 'outputs'), part, query);
  if (!drivers) return undefined;

  const sorts = unwrapAll(query.select.sortClause, 'SortBy');
  const on = apart ? [] : distinctOn(query);
  const items = [...sorts.flatMap(({ node }) => node ?? []), ...on];
  if (items.some((item) => outputIndexOf(bound, item) === undefined && mayNameUnlistedOutput(query, item))) {
    return undefined;
  }
  const hidden = [...new Map(items.map((item) => [expressionShape(bound, item), item])).values()].filter(
    (item) => visibleColumn(bound, query, item) === undefined,
  );
  if (hidden.length > 0 && query.kind !== 'select') return undefined;
  const columnOf = (item: Node): number =>
    visibleColumn(bound, query, item) ??
    hidden.findIndex((other) => expressionShape(bound, other) === expressionShape(bound, item)) - hidden.length;

  const rows = rowWindow(query.select);
  const limitCount = rows && query.select.limitCount && shardLimit(generator, query.select, rows);
  const keepsOrder = sorted || limitCount !== undefined || distinctOn(query).length > 0;
  const select: SelectStmt = {
    ...query.select,
    targetList: [
      ...(query.select.targetList ?? []),
      ...hidden.map((item, index) => target(item, `pgyard_sort_${index + 1}`)),
    ],
    sortClause: keepsOrder ? query.select.sortClause : undefined,
    limitCount,
    limitOffset: undefined,
    limitOption: limitCount ? query.select.limitOption : 'LIMIT_OPTION_DEFAULT',
  };
  return {
    ...{ select, drivers, rows, hidden: hidden.length },
    window: limitCount && 'ParamRef' in limitCount ? rows : undefined,
    order: sorts.map((sort) => ({ sort, column: columnOf(sort.node as Node) })),
    distinct: apart ? undefined : on.map(columnOf),
  };
}

/** Equal for expressions that the server takes to be the same, however their columns are spelt. */
export function expressionShape(bound: Pick<Bound, 'references'>, expression: Node): string {
  return shapeOf(expression, (node) => {
    const term = termOf(bound, node);
    return term && `#${term.id}`;
  });
}

function visibleColumn(bound: Bound, query: Query, item: Node): number | undefined {
  const term = termOf(bound, item);
  const shape = expressionShape(bound, item);
  const index =
    outputIndexOf(bound, item) ??
    query.outputs.findIndex((output) =>
      term ? output.term === term : output.expression && expressionShape(bound, output.expression) === shape,
    );
  return index < 0 ? undefined : index;
}

export function sortKey({ sortby_dir: direction, sortby_nulls: nulls }: SortBy, column: number): SortKey {
  const descending = direction === 'SORTBY_DESC';
  return {
    column,
    descending,
    nullsFirst: nulls === 'SORTBY_NULLS_DEFAULT' ? descending : nulls === 'SORTBY_NULLS_FIRST',
  };
}

export function rowWindow({ limitCount, limitOffset }: SelectStmt): RowWindowReader | undefined {
  const [readLimit, readOffset] = [limitCount, limitOffset].map((node) => (node ? countReader(node) : () => null));
  if (!readLimit || !readOffset) return undefined;
  return (values) => {
    const [limit, offset] = [readLimit(values), readOffset(values)];
    if (limit === undefined || offset === undefined) return undefined;
    const window = { limit: Number(limit ?? Infinity), offset: Number(offset ?? 0) };
    return window.limit < 0 || window.offset < 0 ? undefined : window;
  };
}

/** The shards are not sent the caller's casts, so a value that one of them would refuse is left to a server. */
function countReader(node: Node): KeyReader | undefined {
  const read = keyReader(node, 'integer');
  let most = Infinity;
  for (let inner: Node | undefined = node; inner && 'TypeCast' in inner; inner = inner.TypeCast.arg)
    most = Math.min(most, LARGEST.get(dottedName(inner.TypeCast.typeName?.names).name) ?? Infinity);
  return (
    read &&
    ((values) => {
      const count = read(values);
      return Number(count) > most ? undefined : count;
    })
  );
}

/** A shard's first LIMIT + OFFSET rows are all that can be in the answer. */
export function shardLimit(generator: Generator, select: SelectStmt, rows: RowWindowReader): Node | undefined {
  if (parametersOf([select.limitCount, select.limitOffset]).size > 0) {
    return parameter(generator.parameters + ExtraParameter.limit);
  }
  const { limit = Infinity, offset = 0 } = rows([]) ?? {};
  return limit + offset < 2 ** 31 ? integer(limit + offset) : undefined;
}
