import type { Node, SubLink } from 'libpg-query';
import { strings } from '../sql/names';

const FIXED_NAMES: Readonly<Record<string, string>> = {
  A_ArrayExpr: 'array',
  CoalesceExpr: 'coalesce',
  GroupingFunc: 'grouping',
  JsonArrayAgg: 'json_arrayagg',
  JsonArrayConstructor: 'json_array',
  JsonArrayQueryConstructor: 'json_array',
  JsonObjectAgg: 'json_objectagg',
  JsonObjectConstructor: 'json_object',
  JsonParseExpr: 'json',
  JsonScalarExpr: 'json_scalar',
  JsonSerializeExpr: 'json_serialize',
  MergeSupportFunc: 'merge_action',
  RowExpr: 'row',
  XmlSerialize: 'xmlserialize',
};

type SubqueryName = (sublink: SubLink) => string | undefined;

/** The name that the server gives to a column without AS. */
export function outputName(node: Node | undefined, subqueryName: SubqueryName): string {
  return ownName(node, subqueryName) ?? fallbackName(node) ?? '?column?';
}

function ownName(node: Node | undefined, subqueryName: SubqueryName): string | undefined {
  if (!node) return undefined;
  if ('ColumnRef' in node) return strings(node.ColumnRef.fields).at(-1);
  if ('FuncCall' in node) return strings(node.FuncCall.funcname).at(-1);
  if ('TypeCast' in node) return ownName(node.TypeCast.arg, subqueryName);
  if ('CollateClause' in node) return ownName(node.CollateClause.arg, subqueryName);
  if ('CaseExpr' in node) return ownName(node.CaseExpr.defresult, subqueryName);
  if ('A_Indirection' in node) {
    return strings(node.A_Indirection.indirection).at(-1) ?? ownName(node.A_Indirection.arg, subqueryName);
  }
  if ('A_Expr' in node) return node.A_Expr.kind === 'AEXPR_NULLIF' ? 'nullif' : undefined;
  if ('MinMaxExpr' in node) return node.MinMaxExpr.op === 'IS_LEAST' ? 'least' : 'greatest';
  if ('SQLValueFunction' in node) return node.SQLValueFunction.op?.replace(/^SVFOP_|_N$/g, '').toLowerCase();
  if ('JsonFuncExpr' in node) return node.JsonFuncExpr.op?.replace(/_OP$/, '').toLowerCase();
  if ('XmlExpr' in node) return node.XmlExpr.op === 'IS_DOCUMENT' ? undefined : node.XmlExpr.op?.slice(3).toLowerCase();
  if ('SubLink' in node) {
    const { subLinkType } = node.SubLink;
    if (subLinkType === 'EXPR_SUBLINK') return subqueryName(node.SubLink);
    return subLinkType === 'EXISTS_SUBLINK' ? 'exists' : subLinkType === 'ARRAY_SUBLINK' ? 'array' : undefined;
  }
  return FIXED_NAMES[Object.keys(node)[0] ?? ''];
}

function fallbackName(node: Node | undefined): string | undefined {
  if (!node) return undefined;
  if ('TypeCast' in node) return strings(node.TypeCast.typeName?.names).at(-1);
  if ('CollateClause' in node) return fallbackName(node.CollateClause.arg);
  if ('A_Indirection' in node) return fallbackName(node.A_Indirection.arg);
  return 'CaseExpr' in node ? 'case' : undefined;
}
