import type { Node, TypeName } from 'libpg-query';
import { parse } from './parse';
import { resTargets } from './tree';

/** The tree of an expression that the server printed. */
export function expressionOf(sql: string): Node | undefined {
  const parsed = parse(`select ${sql}`);
  const tree = parsed.kind === 'parsed' ? parsed.statements[0]?.tree : undefined;
  return tree && 'SelectStmt' in tree ? resTargets(tree.SelectStmt.targetList)[0]?.val : undefined;
}

/** Likewise of a type's name. */
export function typeNameOf(sql: string): TypeName {
  const value = expressionOf(`null::${sql}`);
  return (value && 'TypeCast' in value ? value.TypeCast.typeName : undefined) ?? {};
}
