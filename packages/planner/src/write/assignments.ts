import type { Node, ResTarget } from 'libpg-query';
import { column, isStar, resTargets, select, subquery, target, unwrap } from '../sql/tree';

/** A SET list with `(a, b) = (x, y)` as `a = x, b = y`. With `subqueries`, `(a, b) = (SELECT …)` too, once for each. */
export function singleAssignments(list: Node[] | undefined, subqueries = false): ResTarget[] {
  return resTargets(list).map((entry) => {
    const { source, colno = 1, ncolumns = 0 } = unwrap(entry.val, 'MultiAssignRef') ?? {};
    const fields = unwrap(source, 'RowExpr')?.args;
    if (fields?.length === ncolumns && !fields.some(isStar)) return { ...entry, val: fields[colno - 1] };
    const query = subqueries && unwrap(source, 'SubLink')?.subselect;
    if (!query) return entry;
    const names = Array.from({ length: ncolumns }, (_, at) => `pgyard_field_${at + 1}`);
    const one = select({
      targetList: [target(column(`pgyard_field_${colno}`))],
      fromClause: [subquery(query, 'pgyard_fields', names)],
    });
    return { ...entry, val: { SubLink: { subLinkType: 'EXPR_SUBLINK', subselect: { SelectStmt: one } } } };
  });
}
