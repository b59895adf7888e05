import type { Node } from 'libpg-query';
import { commandPattern } from '../schema/command-pattern';
import { parsePlPgSql, treesOf, type Expression } from '../schema/plpgsql';
import { resTargets, visit } from '../sql/tree';

/** The SQL in a DO block. Its expressions are given as SELECTs. */
export interface BlockStatements {
  readonly trees: readonly Node[];
  /** It builds statements at run time. Among `trees`, the parts that it fills in are stand-ins. */
  readonly dynamic: boolean;
  /** It has something that could not be read, or that ends the transaction. */
  readonly opaque: boolean;
  /** It has an exception handler. */
  readonly catches: boolean;
}

const OPAQUE = ['commit', 'rollback', 'dynfors', 'open'].map((kind) => `PLpgSQL_stmt_${kind}`);

/** Undefined if PostgreSQL's PL/pgSQL parser rejects the block. */
export function blockStatements(sql: string): BlockStatements | undefined {
  const block = parsePlPgSql(sql);
  if (!block) return undefined;
  const found = { trees: [] as Node[], dynamic: false, opaque: false, catches: false };
  const add = (trees: Node[] | undefined): void => {
    if (trees) found.trees.push(...trees);
    else found.opaque = true;
  };
  visit(block, (visited) => {
    const node = visited as Expression & { PLpgSQL_stmt_dynexecute?: { query: Expression } };
    if (OPAQUE.some((kind) => kind in node)) found.opaque = true;
    if ('PLpgSQL_exception' in node) found.catches = true;
    if (node.PLpgSQL_expr) add(treesOf(node));
    if (!node.PLpgSQL_stmt_dynexecute) return;
    found.dynamic = true;
    const [select] = treesOf(node.PLpgSQL_stmt_dynexecute.query) ?? [];
    add(
      select && 'SelectStmt' in select ? commandPattern(resTargets(select.SelectStmt.targetList)[0]?.val) : undefined,
    );
  });
  return found;
}
