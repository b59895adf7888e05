import type { Node } from 'libpg-query';
import { textOf } from '../sql/literal';
import { dottedName } from '../sql/names';
import { statementsOf } from './plpgsql';

/** Stands for each part of a command that is filled in at run time. */
export const STAND_IN = 'pgyard_any';

/** The statements that an EXECUTE of this expression runs. Undefined unless its literal parts show them. */
export function commandPattern(expression: Node | undefined): Node[] | undefined {
  return statementsOf(pattern(expression));
}

function pattern(node: Node | undefined): string {
  if (node && 'A_Expr' in node && dottedName(node.A_Expr.name).name === '||') {
    return pattern(node.A_Expr.lexpr) + pattern(node.A_Expr.rexpr);
  }
  if (!node || !('FuncCall' in node)) return textOf(node) ?? STAND_IN;
  const { name } = dottedName(node.FuncCall.funcname);
  if (name === 'quote_literal') return `'${STAND_IN}'`;
  if (name === 'concat') return (node.FuncCall.args ?? []).map(pattern).join('');
  if (name !== 'format') return STAND_IN;
  const fill = (_all: string, type: string): string =>
    type === '%' ? type : type === 'L' ? `'${STAND_IN}'` : STAND_IN;
  return pattern(node.FuncCall.args?.[0]).replace(/%(?:\d+\$)?([sIL%])/g, fill);
}
