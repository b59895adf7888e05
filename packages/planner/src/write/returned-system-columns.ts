import type { Node, UpdateStmt } from 'libpg-query';
import { strings } from '../sql/names';
import { NULL, rewrite, unwrap } from '../sql/tree';
import type { Table } from './exposed-rows';
import { aliasOf, lastName } from './row-id';

/** The others would show the lock that a step has taken before the write, or count the steps. */
const SAME_IN_STEPS = ['tableoid', 'ctid', 'xmin'];

/** Whether it is a system column of the changed row, which its shard can return however the row was found. */
export function isOwnReturned(node: Node, { range }: Table): boolean {
  const qualifier = strings(unwrap(node, 'ColumnRef')?.fields).at(-2) ?? aliasOf(range);
  return qualifier === aliasOf(range) && SAME_IN_STEPS.includes(lastName(node) ?? '');
}

/** The body of the write, with NULL for each of those in its RETURNING. Its other clauses are not copied. */
export function withoutOwnReturned(tree: Node, table: Table): UpdateStmt {
  const [body] = Object.values(tree) as [UpdateStmt];
  // Within a subquery, the name may be that of another row.
  const blank = (node: Node): Node | undefined =>
    'SelectStmt' in node ? node : isOwnReturned(node, table) ? NULL : undefined;
  return { ...body, returningClause: rewrite(body.returningClause, blank) };
}
