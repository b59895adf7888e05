import type { Node } from 'libpg-query';
import { DocumentDeparser } from './document-deparser';
import { parse } from './parse';
import { isSameTree } from './tree';

/** The SQL of a tree, or undefined unless the parser reads that SQL back as the same tree. */
export function deparse(tree: Node): string | undefined {
  let sql: string;
  try {
    sql = new DocumentDeparser(tree, { pretty: false }).deparseQuery();
  } catch {
    return undefined;
  }
  const parsed = parse(sql);
  const [statement, extra] = parsed.kind === 'parsed' ? parsed.statements : [];
  return statement && !extra && isSameTree(statement.tree, tree) ? sql : undefined;
}
