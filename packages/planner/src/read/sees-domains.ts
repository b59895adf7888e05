import type { Node } from 'libpg-query';
import type { Schema } from '../schema/schema';
import { dottedName } from '../sql/names';
import { contains } from '../sql/tree';

/** An array of a domain is another type than an array of its base type. */
const BUILT_INS = ['pg_typeof', 'array_agg', 'array_fill'];

/** Whether it is a call or an array that could tell a domain from its base type. */
export function seesDomains(schema: Schema, node: Node): boolean {
  if ('SubLink' in node) return node.SubLink.subLinkType === 'ARRAY_SUBLINK';
  if ('A_ArrayExpr' in node) return contains(node, (part) => 'ColumnRef' in part);
  if ('A_Expr' in node) return schema.operators(dottedName(node.A_Expr.name)).some(({ body }) => body);
  const name = 'FuncCall' in node && dottedName(node.FuncCall.funcname);
  return name && (BUILT_INS.includes(name.name) || schema.routines(name).some(({ builtIn }) => !builtIn));
}
