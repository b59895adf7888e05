import type { Node, SelectStmt } from 'libpg-query';
import type { Bound, Query } from '../bind/bound';
import { survey } from '../prune/survey';

/** One server does not run them, so they must cost no gather, nor fail the statement. Nor must those that only they read. */
export function withoutUnreadCtes(bound: Bound, level: Query): SelectStmt {
  const { select, ctes } = level;
  if (ctes.length === 0) return select;
  const body = { ...select, withClause: undefined };
  const read = new Set(survey(bound, body).outerCtes);
  for (const { owner, node } of read) {
    if (owner === level) for (const cte of survey(bound, node).outerCtes) read.add(cte);
  }
  const kept = ctes.filter((cte) => read.has(cte)).map(({ node }): Node => ({ CommonTableExpr: node }));
  return kept.length > 0 ? { ...select, withClause: { ...select.withClause, ctes: kept } } : body;
}
