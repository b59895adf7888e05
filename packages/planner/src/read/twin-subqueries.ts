import type { Bound, Query } from '../bind/bound';
import { survey } from '../prune/survey';
import { shapeOf, visit } from '../sql/tree';
import { laterClauses } from './select-list';

/**
 * Each subquery that a level repeats after WHERE, with the first that is spelt the same. The server matches ORDER BY,
 * GROUP BY and DISTINCT ON with the outputs by their trees, so twins must stay alike when they read gathered rows.
 */
export function twinSubqueries(bound: Bound, level: Query): Map<Query, Query> {
  const twins = new Map<Query, Query>();
  if (level.sublinks.length < 2) return twins;
  const byShape = new Map<string, Query>();
  visit([level.select.targetList, level.select.groupClause, laterClauses(level)], (node) => {
    const query = bound.queries.get(node);
    if (!query) return true;
    // Two that are volatile may each have to give a value of its own.
    if (survey(bound, node).volatileCalls.length > 0) return false;
    const shape = shapeOf(node);
    const first = byShape.get(shape);
    if (first) twins.set(query, first).set(first, first);
    else byShape.set(shape, query);
    return false;
  });
  return twins;
}
