import type { Node } from 'libpg-query';
import { innerQuery, termOf, type Bound, type Query, type Source, type Term } from '../bind/bound';
import { operands } from '../prune/facts';
import { nameOf } from '../read/select-list';
import { dottedName, strings } from '../sql/names';
import { contains, unwrap } from '../sql/tree';
import { isTable, type Table } from './exposed-rows';
import { aliasOf, lastName } from './row-id';

const BARE_SELECT = ['targetList', 'fromClause', 'limitOption', 'op'];

/** A subquery or CTE whose ctids, with or without their tableoids, pick the rows of a write. */
export interface Batch {
  /** It gives the ctids. */
  readonly level: Query;
  /** The conditions that compare them. The one of the ctid comes first. */
  readonly conditions: readonly Node[];
  /** Of the subquery or CTE in the write's own FROM list, if it is there. */
  readonly joinedAs?: string | undefined;
  /** The FROM item by which the subquery of the condition reads it, unless it is that subquery. */
  readonly item?: Node | undefined;
}

/** Of `ctid IN (SELECT ctid …)` and `(tableoid, ctid) IN (…)`, also where that SELECT only passes on another's columns. */
export function testedBatch(condition: Node, table: Table, bound: Bound): Batch | undefined {
  const [tested, subselect] = sidesOf(condition);
  const names = operands(tested).map((node) => placeColumn(table, node));
  const level = bound.queries.get(unwrap(subselect, 'SelectStmt') ?? {});
  if (!level || level.open || !names.includes('ctid') || names.length !== level.outputs.length) return undefined;
  const givesThem = (given: readonly (string | undefined)[]): boolean =>
    names.every((name, at) => name !== undefined && name === given[at]);
  if (givesThem(placeOutputs(level))) return { level, conditions: [condition] };

  const [source, another] = level.from;
  const onlyPassesOn = Object.keys(level.select).every((field) => BARE_SELECT.includes(field));
  const inner = source && !another && onlyPassesOn ? batchLevel(source) : undefined;
  if (!source || !inner || !givesThem(level.outputs.map(({ term }) => placeIn(source, term)))) return undefined;
  return { level: inner, conditions: [condition], item: source.node };
}

/** Of `t.ctid = batch.ctid`, and perhaps `t.tableoid = batch.tableoid`, among these conditions. */
export function joinedBatch(
  source: Source,
  conditions: readonly Node[],
  table: Table,
  bound: Bound,
): Batch | undefined {
  const compared = (condition: Node): (string | undefined)[] => {
    const { kind, name, lexpr, rexpr } = unwrap(condition, 'A_Expr') ?? {};
    if (kind !== 'AEXPR_OP' || !isEquality(name)) return [];
    const others = operands(rexpr);
    return operands(lexpr).map((left, at) => {
      const [own, other] = placeColumn(table, left) ? [left, others[at]] : [others[at], left];
      const column = placeColumn(table, own);
      return column === placeIn(source, termOf(bound, other)) ? column : undefined;
    });
  };
  const joining = conditions.filter((one) => compared(one).length > 0 && compared(one).every(Boolean));
  const byCtid = joining.find((one) => compared(one).includes('ctid'));
  const [level, joinedAs] = [batchLevel(source), nameOf(source)];
  if (!level || !byCtid || !joinedAs) return undefined;
  // The batch will no longer give these columns.
  const used = placeOutputs(level).filter((place, at) => place && source.columns[at]?.term.uses);
  if (used.length !== joining.flatMap(compared).length) return undefined;
  return { level, joinedAs, conditions: [byCtid, ...joining.filter((one) => one !== byCtid)] };
}

/** For each output of a SELECT from one table, whether it is that table's `ctid` or `tableoid`. */
export function placeOutputs({ from: [source, another], outputs }: Query): (string | undefined)[] {
  return outputs.map(({ expression }) => (isTable(source) && !another ? placeColumn(source, expression) : undefined));
}

/** The same for a column of a subquery or CTE, unless the statement has another use for it. */
function placeIn(source: Source, term: Term | undefined): string | undefined {
  const level = batchLevel(source);
  const at = source.columns.findIndex((column) => column.term === term);
  return level && term?.uses === 1 ? placeOutputs(level)[at] : undefined;
}

function placeColumn({ range }: Table, node: Node | undefined): string | undefined {
  const qualifier = strings(unwrap(node, 'ColumnRef')?.fields).at(-2) ?? aliasOf(range);
  const name = lastName(node);
  return qualifier === aliasOf(range) && (name === 'ctid' || name === 'tableoid') ? name : undefined;
}

function batchLevel(source: Source): Query | undefined {
  const isRenamed = contains(
    [source.node, source.kind === 'cte' && source.cte.node],
    (node) => 'colnames' in node || 'aliascolnames' in node,
  );
  const level = source.kind === 'relation' || isRenamed ? undefined : innerQuery(source);
  return level?.open ? undefined : level;
}

/** Of `x IN (…)` or `x = ANY (ARRAY(…))`, and of `x = (… LIMIT 1)`. */
function sidesOf(condition: Node): [Node | undefined, Node | undefined] {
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

function isEquality(name: Node[] | undefined): boolean {
  return !name || dottedName(name).name === '=';
}
