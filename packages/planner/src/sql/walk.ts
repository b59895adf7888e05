import type { Node } from 'libpg-query';

type KeysOf<T> = T extends unknown ? keyof T : never;
export type NodeType = KeysOf<Node>;
export type NodeOf<T extends NodeType> = Extract<Node, Record<T, unknown>>[T];
export type Visitors = { readonly [T in NodeType]?: (node: NodeOf<T>) => void };

/**
 * Calls the visitor of each node's type, parents first. A field that can hold only one type has no wrapper that
 * names it, and is not visited by itself: the target of an INSERT, the two sides of a UNION.
 */
export function walk(tree: unknown, visitors: Visitors): void {
  if (typeof tree !== 'object' || tree === null) return;
  if (Array.isArray(tree)) {
    for (const item of tree) walk(item, visitors);
    return;
  }
  for (const key in tree) {
    const child = (tree as Record<string, unknown>)[key];
    if (typeof child !== 'object') continue;
    (visitors as Record<string, ((node: unknown) => void) | undefined>)[key]?.(child);
    walk(child, visitors);
  }
}
