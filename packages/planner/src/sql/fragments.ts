import type { Node, TypeName } from 'libpg-query';
import { treeOf } from './parse';
import { resTargets, rewrite, unwrap } from './tree';

/** The tree of an expression that the server printed. */
export function expressionOf(sql: string): Node | undefined {
  return resTargets(unwrap(treeOf(`select ${sql}`), 'SelectStmt')?.targetList)[0]?.val;
}

/** Likewise of a type's name. */
export function typeNameOf(sql: string): TypeName {
  const value = expressionOf(`null::${sql}`);
  return (value && 'TypeCast' in value ? value.TypeCast.typeName : undefined) ?? {};
}

/** The tree of an expression, with these parts in place of its parameters. */
export function fill(template: string, ...parts: Node[]): Node {
  return rewrite(expressionOf(template) as Node, (node) =>
    'ParamRef' in node ? parts[(node.ParamRef.number ?? 0) - 1] : undefined,
  );
}
