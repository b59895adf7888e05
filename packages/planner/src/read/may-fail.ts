import { dottedName } from '../sql/names';
import { contains } from '../sql/tree';

/** Functions that take any value of the types that they accept. */
const TOTAL_FUNCTIONS = new Set([
  ...['count', 'sum', 'avg', 'min', 'max', 'bool_and', 'bool_or', 'every', 'lower', 'upper', 'length'],
  ...['json_build_array', 'json_build_object', 'jsonb_build_array', 'jsonb_build_object'],
  ...['to_json', 'to_jsonb', 'row_to_json'],
]);

/** Whether some row could make it raise an error, short of an overflow. Shards may reach rows that one server skips. */
export function mayFail(tree: unknown): boolean {
  return contains(tree, (node) => {
    if ('A_Expr' in node) return ['/', '%', '^', '~', '~*'].includes(dottedName(node.A_Expr.name).name);
    if ('FuncCall' in node) return !TOTAL_FUNCTIONS.has(dottedName(node.FuncCall.funcname).name);
    if (!('TypeCast' in node)) return 'SubLink' in node;
    return dottedName(node.TypeCast.typeName?.names).name !== 'text' && contains(node, 'ColumnRef');
  });
}
