import type { Node, ResTarget, SelectStmt, TypeName } from 'libpg-query';
import { strings } from './names';
import type { NodeOf, NodeType } from './walk';

type Fields = Record<string, unknown>;

/** Calls `enter` on each object of a parse tree, parents first. Returning false skips what is below. */
export function visit(tree: unknown, enter: (node: Node) => boolean | void): void {
  if (typeof tree !== 'object' || tree === null) return;
  if (Array.isArray(tree)) {
    for (const child of tree) visit(child, enter);
  } else if (enter(tree as Node) !== false) {
    for (const key in tree) visit((tree as Fields)[key], enter);
  }
}

/** Whether any node passes the test, or is of that type. */
export function contains(tree: unknown, test: NodeType | ((node: Node) => boolean)): boolean {
  let found = false;
  visit(tree, (node) => !(found ||= typeof test === 'string' ? test in node : test(node)));
  return found;
}

/** A copy of a tree. Where `replace` gives a node, that stands in for the original and all below it. */
export function rewrite<T>(tree: T, replace: (node: Node) => Node | undefined): T {
  if (typeof tree !== 'object' || tree === null) return tree;
  if (Array.isArray(tree)) return tree.map((child: unknown) => rewrite(child, replace)) as T;
  const replacement = replace(tree as unknown as Node);
  if (replacement) return replacement as T;
  const copy: Fields = {};
  for (const key in tree) copy[key] = rewrite(tree[key], replace);
  // A column that is replaced keeps the name that it gave to an output, or to an element in XMLFOREST.
  const before = (tree as { ResTarget?: ResTarget }).ResTarget;
  const after = copy.ResTarget as ResTarget | undefined;
  if (after && after.name === undefined && lastName(before?.val) !== lastName(after.val)) {
    after.name = lastName(before?.val);
  }
  return copy as T;
}

function lastName(node: Node | undefined): string | undefined {
  return node && 'ColumnRef' in node ? strings(node.ColumnRef.fields?.slice(-1))[0] : undefined;
}

// Positions in the text, and whether a call was written in SQL's special syntax.
export const SPELLING: ReadonlySet<string> = new Set([
  ...['location', 'name_location', 'list_start', 'list_end', 'rexpr_list_start', 'rexpr_list_end'],
  'funcformat',
]);

function isSignificant(key: string, value: unknown): boolean {
  return !!value && !(Array.isArray(value) && value.length === 0) && !SPELLING.has(key);
}

/** Whether two trees differ in nothing but spelling and empty fields. */
export function isSameTree(left: unknown, right: unknown): boolean {
  if (typeof left !== 'object' || typeof right !== 'object' || !left || !right) return left === right;
  if (Array.isArray(left)) {
    return (
      Array.isArray(right) && left.length === right.length && left.every((item, at) => isSameTree(item, right[at]))
    );
  }
  const [ours, theirs] = [left as Fields, right as Fields];
  for (const key in ours) if (isSignificant(key, ours[key]) && !isSameTree(ours[key], theirs[key])) return false;
  for (const key in theirs) if (isSignificant(key, theirs[key]) && !isSignificant(key, ours[key])) return false;
  return true;
}

/** A key that is equal for trees that are the same. `special` can give the key of a node itself. */
export function shapeOf(tree: unknown, special?: (node: Node) => string | undefined): string {
  if (typeof tree !== 'object' || tree === null) return JSON.stringify(tree);
  if (Array.isArray(tree)) return `[${tree.map((child) => shapeOf(child, special)).join()}]`;
  const shape = special?.(tree as Node);
  if (shape !== undefined) return shape;
  const fields = Object.entries(tree)
    .filter(([key, value]) => isSignificant(key, value))
    .map(([key, value]) => `${key}:${shapeOf(value, special)}`);
  return `{${fields.sort().join()}}`;
}

const QUERIES = ['SelectStmt', 'InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt'];

/** The statement itself if it is a query, or else the one that it wraps, as EXPLAIN and COPY do. */
export function queriesIn(tree: Node | undefined): Node[] {
  const found: Node[] = [];
  visit(tree, (node) => !(QUERIES.some((type) => type in node) && found.push(node)));
  return found;
}

export function conjuncts(condition: Node | undefined): Node[] {
  if (!condition) return [];
  if ('BoolExpr' in condition && condition.BoolExpr.boolop === 'AND_EXPR') {
    return (condition.BoolExpr.args ?? []).flatMap(conjuncts);
  }
  return [condition];
}

export function withoutCasts(node: Node): Node {
  return 'TypeCast' in node && node.TypeCast.arg ? withoutCasts(node.TypeCast.arg) : node;
}

/** The fields of a node, if it is of that type. */
export function unwrap<T extends NodeType>(node: Node | undefined, type: T): NodeOf<T> | undefined {
  return (node as Partial<Record<T, NodeOf<T>>> | undefined)?.[type];
}

/** The same for those of a list. */
export function unwrapAll<T extends NodeType>(list: readonly Node[] | undefined, type: T): NodeOf<T>[] {
  return (list ?? []).map((node) => unwrap(node, type)).filter((fields) => fields !== undefined);
}

export function listItems(node: Node | undefined): Node[] {
  return node && 'List' in node ? (node.List.items ?? []) : [];
}

export function resTargets(list: readonly Node[] | undefined): ResTarget[] {
  return unwrapAll(list, 'ResTarget');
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

export const NULL: Node = { A_Const: { isnull: true } };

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

export function subquery(query: Node, aliasname: string, columnNames?: readonly string[]): Node {
  const colnames = columnNames && nameList(...columnNames);
  return { RangeSubselect: { subquery: query, alias: { aliasname, colnames } } };
}

/** `*`, `t.*` or `(x).*`, which stand for several values. */
export function isStar(node: Node): boolean {
  const steps = unwrap(node, 'ColumnRef')?.fields ?? unwrap(node, 'A_Indirection')?.indirection;
  return steps?.some((step) => 'A_Star' in step) === true;
}
