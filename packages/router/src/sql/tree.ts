import type { Node, ResTarget, SelectStmt, SortBy, TypeName } from 'libpg-query';

/** Calls `enter` on each object of a parse tree, parents first. Returning false skips what is below. */
export function visit(tree: unknown, enter: (node: Node) => boolean | void): void {
  if (typeof tree !== 'object' || tree === null) return;
  if (!Array.isArray(tree) && enter(tree as Node) === false) return;
  for (const child of Object.values(tree)) visit(child, enter);
}

/** A copy of a tree. Where `replace` gives a node, that stands in for the original and all below it. */
export function rewrite<T>(tree: T, replace: (node: Node) => Node | undefined): T {
  if (typeof tree !== 'object' || tree === null) return tree;
  if (Array.isArray(tree)) return tree.map((child: unknown) => rewrite(child, replace)) as T;
  const replacement = replace(tree as unknown as Node);
  if (replacement) return replacement as T;
  return Object.fromEntries(Object.entries(tree).map(([key, child]) => [key, rewrite(child, replace)])) as T;
}

// Positions in the text, and whether a call was written in SQL's special syntax.
const SPELLING = /^(.*location|(rexpr_)?list_(start|end)|funcformat)$/;

/** Equal for two trees exactly when they differ in nothing but spelling and empty fields. */
export function shapeOf(tree: unknown, special?: (node: Node) => string | undefined): string {
  if (typeof tree !== 'object' || tree === null) return JSON.stringify(tree);
  if (Array.isArray(tree)) return `[${tree.map((child) => shapeOf(child, special)).join()}]`;
  const shape = special?.(tree as Node);
  if (shape !== undefined) return shape;
  const fields = Object.entries(tree)
    .filter(([key, value]) => value && !(Array.isArray(value) && value.length === 0) && !SPELLING.test(key))
    .map(([key, value]) => `${key}:${shapeOf(value, special)}`);
  return `{${fields.sort().join()}}`;
}

export function conjuncts(condition: Node | undefined): Node[] {
  if (!condition) return [];
  if ('BoolExpr' in condition && condition.BoolExpr.boolop === 'AND_EXPR') {
    return (condition.BoolExpr.args ?? []).flatMap(conjuncts);
  }
  return [condition];
}

export function listItems(node: Node | undefined): Node[] {
  return node && 'List' in node ? (node.List.items ?? []) : [];
}

export function resTargets(list: readonly Node[] | undefined): ResTarget[] {
  return (list ?? []).flatMap((node) => ('ResTarget' in node ? [node.ResTarget] : []));
}

export function sortItems(list: readonly Node[] | undefined): SortBy[] {
  return (list ?? []).flatMap((node) => ('SortBy' in node ? [node.SortBy] : []));
}

// These build nodes just as the parser would, so that their SQL parses back to them.

export function nameList(...names: string[]): Node[] {
  return names.map((sval) => ({ String: { sval } }));
}

export function select(parts: SelectStmt): SelectStmt {
  return { op: 'SETOP_NONE', ...parts, limitOption: parts.limitOption ?? 'LIMIT_OPTION_DEFAULT' };
}

export function target(val: Node, name?: string): Node {
  return { ResTarget: { name, val } };
}

export function column(...names: string[]): Node {
  return { ColumnRef: { fields: nameList(...names) } };
}

export function table(relname: string): Node {
  return { RangeVar: { relname, inh: true, relpersistence: 'p' } };
}

export function integer(ival: number): Node {
  return { A_Const: { ival: { ival } } };
}

export function parameter(number: number): Node {
  return { ParamRef: { number } };
}

export function builtInType(name: string): TypeName {
  return { names: nameList('pg_catalog', name), typemod: -1 };
}

export function cast(arg: Node, typeName: TypeName): Node {
  return { TypeCast: { arg, typeName } };
}

export function callBuiltIn(name: string, ...args: Node[]): Node {
  return { FuncCall: { funcname: nameList('pg_catalog', name), args, funcformat: 'COERCE_EXPLICIT_CALL' } };
}

export function operate(lexpr: Node, operator: string, rexpr: Node): Node {
  return { A_Expr: { kind: 'AEXPR_OP', name: nameList(operator), lexpr, rexpr } };
}

export function combine(boolop: 'AND_EXPR' | 'OR_EXPR', conditions: readonly Node[]): Node | undefined {
  const args = conditions.flatMap((node) =>
    'BoolExpr' in node && node.BoolExpr.boolop === boolop ? (node.BoolExpr.args ?? []) : [node],
  );
  return args.length > 1 ? { BoolExpr: { boolop, args } } : args[0];
}
