import type { Node } from 'libpg-query';
import { isInlined, termOf, type Bound, type Query } from '../bind/bound';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { nameOf } from '../read/select-list';
import { expressionOf } from '../sql/fragments';
import { dottedName, quoteIdentifier, strings } from '../sql/names';
import { referencesOf } from '../sql/references';
import { conjuncts, contains, resTargets, rewrite, select, subquery, target, unwrap, unwrapAll } from '../sql/tree';
import { ExposedRows, isTable, usesSystemColumn, type Table } from './exposed-rows';
import { aliasOf, ctidSql, hasIdSql, lastName, rowId, rowIdSql } from './row-id';
import { stage } from './stage';

/**
 * For `WHERE ctid IN (SELECT ctid FROM the same table …)` and its other spellings. A ctid means another row on each
 * shard, so the two sides are compared by row id. Undefined if system columns are used in any other way.
 */
export function stageCtids(bound: Bound, tree: Node): StagedWrite | undefined {
  const { target: table, where } = bound.root;
  if (!isTable(table)) return undefined;
  for (const condition of conjuncts(where)) {
    const found = testedIn(condition, table) ?? joinedTo(condition, table, bound);
    const query = found && idsOf(found.subselect, table, bound);
    if (!found || !query) continue;
    const node: Node = { SelectStmt: select({}) };
    const withoutCtids = (part: Node): Node | undefined => (part === found.subselect ? node : undefined);
    const rest = rewrite(tree, (part) => (part === condition ? node : withoutCtids(part)));
    if (usesSystemColumn(rest)) continue;
    const write = rewrite(tree, (part) => (part === condition ? found.test(node) : withoutCtids(part)));
    return { ...stage(write, [{ node, query, isAtHome: false }], referencesOf(tree).parameters + 1), namesRows: true };
  }
  return undefined;
}

interface Batch {
  readonly subselect: Node;
  /** The condition, given what will stand for the subquery's ids. */
  readonly test: (ids: Node) => Node;
}

function testedIn(condition: Node, table: Table): Batch | undefined {
  const [tested, subselect] = sidesOf(condition);
  if (!subselect || !isCtidOf(table, tested)) return undefined;
  const alias = aliasOf(table.range);
  const test = expressionOf(
    `(${quoteIdentifier(alias)}.ctid, ${rowIdSql(alias, table.scan !== undefined)})
      IN (SELECT ${ctidSql('pgyard_id')}, pgyard_id FROM (SELECT) pgyard_ids)`,
  ) as Node;
  const over = (ids: Node) => (node: Node) => ('RangeSubselect' in node ? subquery(ids, 'pgyard_ids') : undefined);
  return { subselect, test: (ids) => rewrite(test, over(ids)) };
}

/** `t.ctid = batch.ctid`, where nothing else uses that column of the subquery or CTE. */
function joinedTo(condition: Node, table: Table, bound: Bound): Batch | undefined {
  const { kind, name, lexpr, rexpr } = unwrap(condition, 'A_Expr') ?? {};
  const other = isCtidOf(table, lexpr) ? rexpr : isCtidOf(table, rexpr) ? lexpr : undefined;
  const term = termOf(bound, other);
  if (kind !== 'AEXPR_OP' || dottedName(name).name !== '=' || term?.uses !== 1) return undefined;
  const source = bound.root.from.find(({ columns }) => columns[0]?.term === term);
  const subselect =
    source?.kind === 'cte' && isInlined(source.cte)
      ? source.cte.node.ctequery
      : unwrap(source?.node, 'RangeSubselect')?.subquery;
  const alias = source && nameOf(source);
  if (!subselect || !alias || contains([source.node, source.kind === 'cte' && source.cte.node], hasColumnAliases))
    return undefined;
  return { subselect, test: () => expressionOf(hasIdSql(table, `${quoteIdentifier(alias)}.pgyard_id`)) as Node };
}

function hasColumnAliases(node: Node): boolean {
  return 'colnames' in node || 'aliascolnames' in node;
}

/** The subquery with row ids in the place of its ctids, if those are all that it gives, and are the table's. */
function idsOf(subselect: Node, table: Table, bound: Bound): Node | undefined {
  const inner = unwrap(subselect, 'SelectStmt');
  const level = inner && bound.queries.get(inner);
  const [source, another] = level?.from ?? [];
  const [output, more] = resTargets(inner?.targetList);
  if (!level || !isTable(source) || source.relation !== table.relation || another || more) return undefined;
  if (!isCtidOf(source, output?.val) || !isPlain(level) || usesSystemColumn(inner.whereClause)) return undefined;
  const { outerReferences, outerCtes } = survey(bound, subselect);
  if (outerReferences.length + outerCtes.length > 0) return undefined;
  // A locking read exposes the ids by itself.
  const exposed = inner.lockingClause ? undefined : new ExposedRows(bound, level, [source]);
  const ids = { ...inner, targetList: [target(exposed?.id(source) ?? rowId(source), 'pgyard_id')] };
  return { SelectStmt: exposed?.rewritten(ids) ?? ids };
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
