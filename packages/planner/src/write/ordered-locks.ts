import type { Node, SelectStmt } from 'libpg-query';
import type { Bound } from '../bind/bound';
import { survey } from '../prune/survey';
import { deparse } from '../sql/deparse';
import { contains, rewrite, unwrap, unwrapAll } from '../sql/tree';

/** Whether it waits for row locks in the order of its ORDER BY, which applications rely on to avoid deadlocks. */
export function waitsInOrder(node: Node): boolean {
  const { sortClause, lockingClause }: SelectStmt = unwrap(node, 'SelectStmt') ?? {};
  const clauses = unwrapAll(lockingClause, 'LockingClause');
  return sortClause !== undefined && clauses.some(({ waitPolicy }) => waitPolicy === 'LockWaitBlock');
}

/** Whether some part of it does so and could run by itself. */
export function hasOrderedLocks(bound: Bound, tree: Node): boolean {
  return contains(tree, (node) => waitsInOrder(node) && survey(bound, node).outerReferences.length === 0);
}

/** The statement with NOWAIT wherever it would wait for a row. */
export function withoutWaits(tree: Node): string | undefined {
  return deparse(
    rewrite(tree, (node) =>
      'LockingClause' in node && node.LockingClause.waitPolicy === 'LockWaitBlock'
        ? { LockingClause: { ...node.LockingClause, waitPolicy: 'LockWaitError' } }
        : undefined,
    ),
  );
}
