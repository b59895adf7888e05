import type { Node } from 'libpg-query';
import type { Schema } from '../schema/schema';
import { dottedName } from '../sql/names';

/** Whether it is a call that could tell a domain from its base type. */
export function seesDomains(schema: Schema, node: Node): boolean {
  if ('A_Expr' in node) return schema.operators(dottedName(node.A_Expr.name)).some(({ body }) => body);
  const name = 'FuncCall' in node && dottedName(node.FuncCall.funcname);
  return name && (name.name === 'pg_typeof' || schema.routines(name).some(({ builtIn }) => !builtIn));
}
