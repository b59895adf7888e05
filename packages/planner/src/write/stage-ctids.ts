import type { Node } from 'libpg-query';
import type { Bound, Query } from '../bind/bound';
import { expressionOf } from '../sql/fragments';
import { dottedName, quoteIdentifier, strings } from '../sql/names';
import { conjuncts, resTargets, rewrite, select, target, unwrap, unwrapAll } from '../sql/tree';
import { ExposedRows, isTable, usesSystemColumn, type Table } from './exposed-rows';
import { aliasOf, ctidSql, lastName, rowId, rowIdSql } from './row-id';
import { inputOf, type Input } from './stage';

/**
 * For `WHERE ctid IN (SELECT ctid FROM the same table …)` and its other spellings. A ctid means another row on each
 * shard, so the two sides are compared by row id. Undefined if system columns are used in any other way.
 */
export function inputOfCtids(bound: Bound, tree: Node): Input | undefined {
  const { target: table, where } = bound.root;
  if (!isTable(table)) return undefined;
  for (const node of conjuncts(where)) {
    const [tested, subselect] = sidesOf(node);
    const inner = unwrap(subselect, 'SelectStmt');
    const level = inner && bound.queries.get(inner);
    const [source, another] = level?.from ?? [];
    const [output, more] = resTargets(inner?.targetList);
    if (!level || !subselect || !isTable(source) || source.relation !== table.relation || another || more) continue;
    if (!isCtidOf(table, tested) || !isCtidOf(source, output?.val) || !isPlain(level)) continue;
    const rest = rewrite(tree, (one) => (one === node ? { SelectStmt: select({}) } : undefined));
    if (usesSystemColumn([rest, inner.whereClause]) || inputOf(bound, subselect)?.query !== subselect) continue;

    // A locking read exposes the ids by itself.
    const exposed = inner.lockingClause ? undefined : new ExposedRows(bound, level, [source]);
    const ids = { ...inner, targetList: [target(exposed?.id(source) ?? rowId(source), 'pgyard_id')] };
    const query = { SelectStmt: exposed?.rewritten(ids) ?? ids };
    const alias = aliasOf(table.range);
    const test = expressionOf(
      `(${quoteIdentifier(alias)}.ctid, ${rowIdSql(alias, table.scan !== undefined)})
        IN (SELECT ${ctidSql('pgyard_id')}, pgyard_id FROM (SELECT) pgyard_ids)`,
    ) as Node;
    const standIn = (subquery: Node): Node =>
      rewrite(test, (one) =>
        'RangeSubselect' in one ? { RangeSubselect: { ...one.RangeSubselect, subquery } } : undefined,
      );
    return { node, query, isAtHome: false, standIn };
  }
  return undefined;
}

/** Of `x IN (…)` or `x = ANY (ARRAY(…))`, and of `x = (… LIMIT 1)`. */
function sidesOf(condition: Node): [Node | undefined, Node | undefined] {
  const isEquality = (name: Node[] | undefined): boolean => !name || dottedName(name).name === '=';
  const link = unwrap(condition, 'SubLink');
  if (link?.subLinkType === 'ANY_SUBLINK' && isEquality(link.operName)) return [link.testexpr, link.subselect];
  const { kind, name, lexpr, rexpr } = unwrap(condition, 'A_Expr') ?? {};
  const { subLinkType, subselect } = unwrap(rexpr, 'SubLink') ?? {};
  const isOne = unwrap(unwrap(subselect, 'SelectStmt')?.limitCount, 'A_Const')?.ival?.ival === 1;
  const fits =
    (kind === 'AEXPR_OP_ANY' && subLinkType === 'ARRAY_SUBLINK') ||
    (kind === 'AEXPR_OP' && subLinkType === 'EXPR_SUBLINK' && isOne);
  return fits && isEquality(name) ? [lexpr, subselect] : [undefined, undefined];
}

function isCtidOf({ range }: Table, node: Node | undefined): boolean {
  const qualifier = strings(unwrap(node, 'ColumnRef')?.fields).at(-2) ?? aliasOf(range);
  return lastName(node) === 'ctid' && qualifier === aliasOf(range);
}

/** Ids are text, and do not sort as ctids do. */
function isPlain({ select: { groupClause, distinctClause, sortClause } }: Query): boolean {
  const byOutput = unwrapAll(sortClause, 'SortBy').some(({ node }) => unwrap(node, 'A_Const'));
  return !groupClause && !distinctClause && !byOutput;
}
