import { isPlainKeyType, keyTextSql } from '@pgyard/shard-map/internal';
import type { Node } from 'libpg-query';
import { termOf, type Bound, type Query, type Source, type Term } from '../bind/bound';
import { factsOf } from '../prune/facts';
import { survey } from '../prune/survey';
import { fill } from '../sql/fragments';
import { builtInType, cast, unwrap, visit, withoutCasts } from '../sql/tree';
import { termsWithin } from './gather-source';
import { filterTypeOf, type FilterType } from './source-filters';

/** A condition by which a subquery takes the rows that go with one outer row. Both sides are column references. */
export interface Correlation {
  readonly inner: Node;
  readonly outer: Node;
  readonly type: FilterType;
}

/** The equalities between an inner and an outer column, among conditions that a row must meet. */
export function correlationsIn(
  bound: Bound,
  conditions: readonly Node[],
  isInner: (term: Term) => boolean,
  isOuter: (reference: Node) => boolean,
): Correlation[] {
  return conditions.flatMap((condition) => {
    const { kind, lexpr, rexpr } = unwrap(condition, 'A_Expr') ?? {};
    if (kind !== 'AEXPR_OP' || !lexpr || !rexpr || factsOf(bound, condition)[0]?.kind !== 'equal') return [];
    const sides = [withoutCasts(lexpr), withoutCasts(rexpr)];
    const term = sides.map((side) => termOf(bound, side)).find((one) => one && isInner(one));
    const inner = sides.find((side) => termOf(bound, side) === term);
    const outer = sides.find((side) => side !== inner && termOf(bound, side) && isOuter(side));
    const type = term && filterTypeOf(term);
    return inner && outer && type ? [{ inner, outer, type }] : [];
  });
}

/** Those between the given columns of a level and the levels around it. */
export function outerCorrelations(
  bound: Bound,
  level: Query,
  conditions: readonly Node[],
  own: ReadonlySet<Term>,
): Correlation[] {
  return correlationsIn(
    bound,
    conditions,
    (term) => own.has(term),
    (node) => isOutside(bound, level, node),
  );
}

/** The FROM items that one could see if it were LATERAL, and the conditions that join it to them. */
export interface ItemsBefore {
  readonly sources: readonly Source[];
  readonly conditions: readonly Node[];
}

/** What to find a FROM item's gathered rows by, if its level runs once for each outer row. */
export function lookupFor(
  bound: Bound,
  level: Query,
  source: Source,
  conditions: readonly Node[],
  before: ItemsBefore | undefined,
): { correlations: Correlation[]; isLateral: boolean } {
  const own = termsWithin(source);
  // What stands in for a whole row is a function, in which an item beside it could capture the outer column's name.
  const isFunction = source.kind === 'relation' && source.wholeRow;
  if (isFunction && !level.from.includes(source)) return { correlations: [], isLateral: false };
  const outer = outerCorrelations(bound, level, conditions, own);
  if (outer.length > 0 || !before || source.kind === 'join' || survey(bound, level.body).outerReferences.length === 0)
    return { correlations: outer, isLateral: false };

  const earlier = new Set(before.sources.flatMap((item) => [...termsWithin(item)]));
  const isEarlier = (node: Node): boolean =>
    unwrap(node, 'ColumnRef')?.fields?.length === 2 && earlier.has(termOf(bound, node) as Term);
  const correlations = correlationsIn(bound, before.conditions, (term) => own.has(term), isEarlier);
  return { correlations, isLateral: correlations.length > 0 };
}

/** Whether the level is that of an EXISTS. */
export function isTested(bound: Bound, level: Query): boolean {
  return [...bound.queries.values()].some(({ sublinks }) =>
    sublinks.some(({ node, query }) => query === level && node.subLinkType === 'EXISTS_SUBLINK'),
  );
}

function isOutside(bound: Bound, level: Query, reference: Node): boolean {
  return 'ColumnRef' in reference && bound.references.get(reference.ColumnRef)?.query !== level;
}

/** One text for the values of several columns, which is the same for equal values under any settings. */
export function lookupKey(parts: readonly { readonly value: Node; readonly type: FilterType }[]): Node {
  const texts = parts.map(({ value, type }) => fill(keyTextSql(type, '$1'), value));
  return texts.length === 1 && texts[0] ? texts[0] : cast({ A_ArrayExpr: { elements: texts } }, builtInType('text'));
}

/** The same for the shards, which print a plain column like that by themselves. */
export function gatheredKey(parts: Parameters<typeof lookupKey>[0]): Node {
  const [only, another] = parts;
  return only && !another && isPlainKeyType(only.type) ? only.value : lookupKey(parts);
}

/**
 * The level's own columns in conditions that can be tested on groups of rows as well as on single ones. Undefined unless
 * rows that are equal in those columns cannot be told apart by them.
 */
export function groupableColumns(bound: Bound, level: Query, conditions: readonly Node[]): Node[] | undefined {
  const { queries, volatileCalls } = survey(bound, conditions);
  const own: Node[] = [];
  visit(conditions, (node) => {
    if ('ColumnRef' in node && !isOutside(bound, level, node)) own.push(node);
  });
  const isPlain = (node: Node): boolean => {
    const term = termOf(bound, node);
    return term !== undefined && filterTypeOf(term) !== undefined;
  };
  return queries.size === 0 && volatileCalls.length === 0 && own.every(isPlain) ? own : undefined;
}
