import type { Node } from 'libpg-query';
import type { Program, Variable } from '../schema/program';
import { dottedName, strings } from '../sql/names';
import { contains, unwrap, withoutCasts } from '../sql/tree';
import { choicesOf } from './variables';

/** A statement that starts so cannot update or delete the rows of another key. */
const HARMLESS_STARTS = ['select', 'insert', 'values', 'table', 'notify', 'set', 'reset', 'show', 'lock'];
const JOINS_TEXT = ['format', 'concat'];

/** Whether a function executes any text that is not plainly one SELECT, INSERT or the like. */
export function executesChanges({ commands, variables }: Program): boolean {
  const variableOf = (node: Node): Variable | undefined =>
    variables.get(strings(unwrap(node, 'ColumnRef')?.fields).join('.'));
  const started = new Set<Variable>();
  const startsWell = (expression: Node | undefined): boolean =>
    !!expression &&
    !contains(expression, endsStatement) &&
    choicesOf(withoutCasts(expression)).every((node) => {
      const text = textOf(node)?.trimStart().toLowerCase();
      if (text !== undefined) return HARMLESS_STARTS.some((word) => text.startsWith(word));
      if ('A_Expr' in node) return dottedName(node.A_Expr.name).name === '||' && startsWell(node.A_Expr.lexpr);
      if ('FuncCall' in node)
        return JOINS_TEXT.includes(dottedName(node.FuncCall.funcname).name) && startsWell(node.FuncCall.args?.[0]);
      const variable = variableOf(node);
      // It may be added to.
      if (!variable || started.has(variable)) return !!variable;
      started.add(variable);
      return variable.sources.every((one) => typeof one === 'object' && !('query' in one) && startsWell(one));
    });
  return !commands.every(startsWell);
}

/** Something follows a semicolon in it. */
function endsStatement(node: Node): boolean {
  return textOf(node)?.trimEnd().slice(0, -1).includes(';') === true;
}

function textOf(node: Node): string | undefined {
  return unwrap(node, 'A_Const')?.sval?.sval;
}
