import { innerQuery, isGrouped, isLimited, type Bound, type Query, type Source } from '../bind/bound';
import { dottedName } from '../sql/names';
import { contains } from '../sql/tree';

// What the number of a statement's rows says about the rows of one of its tables.

/** Whether it gives, or changes, no rows if that table has none. */
export function needsRowOf(query: Query, table: Source): boolean {
  if (query.kind !== 'select' && query.kind !== 'write') return false;
  return !givesRowForNone(query) && query.from.some((source) => sourceNeedsRowOf(source, table));
}

/** Whether it gives, or changes, at most one row for each row of that table, and no others. */
export function followsRowsOf(bound: Bound, table: Source): boolean {
  const { root } = bound;
  if (root.kind === 'write') return root.target === table;
  if (!needsRowOf(root, table) || root.from.length > 1 || root.from[0] !== table || returnsSets(bound)) return false;
  // With only some of the rows in sight, it would lock others than one server would.
  return !(root.select.lockingClause && isLimited(root));
}

/** Whether the number of its rows is the same whatever its tables hold. */
export function hasFixedRows(bound: Bound): boolean {
  const { kind, from, where, groups, select } = bound.root;
  if (kind !== 'select' || select.havingClause || groups.length > 0 || returnsSets(bound)) return false;
  return from.length === 0 ? !where : isSurelyAggregated(bound);
}

function sourceNeedsRowOf(source: Source, table: Source): boolean {
  if (source === table) return true;
  const inner = innerQuery(source);
  if (inner) return needsRowOf(inner, table);
  if (source.kind !== 'join') return false;
  const { jointype } = source.join;
  return (
    ((jointype === 'JOIN_INNER' || jointype === 'JOIN_LEFT') && sourceNeedsRowOf(source.left, table)) ||
    ((jointype === 'JOIN_INNER' || jointype === 'JOIN_RIGHT') && sourceNeedsRowOf(source.right, table))
  );
}

function givesRowForNone(query: Query): boolean {
  return query.groupingSets || (isGrouped(query) && query.groups.length === 0);
}

/** The binder also lists calls that only may be aggregates, or may be those of another level. */
function isSurelyAggregated({ root, context }: Bound): boolean {
  return (
    root.sublinks.length === 0 &&
    root.aggregates.some(
      (call) =>
        'FuncCall' in call &&
        context.schema.routines(dottedName(call.FuncCall.funcname)).every(({ kind }) => kind !== 'function'),
    )
  );
}

function returnsSets({ root, context: { schema } }: Bound): boolean {
  return contains(root.body, (node) => {
    if ('A_Expr' in node) return schema.operators(dottedName(node.A_Expr.name)).some(({ returnsSet }) => returnsSet);
    return 'FuncCall' in node && schema.routines(dottedName(node.FuncCall.funcname)).some((one) => one.returnsSet);
  });
}
