import type { Statement } from './analysis';
import type { Effects } from './effects';

/** These may be frequent, and change nothing that a plan rests on. */
const HARMLESS = ['LockStmt', 'VacuumStmt', 'IndexStmt', 'ReindexStmt', 'CommentStmt', 'RefreshMatViewStmt'];

/** Whether other routers' plans, or the ids that they have drawn, may be out of date once it is committed. */
export function redefines(statement: Statement, effects: Effects): boolean {
  if (!effects.changesSchema) return false;
  const tree = statement.parsed?.tree;
  if (!tree) return true;
  if ('TruncateStmt' in tree) return tree.TruncateStmt.restart_seqs === true;
  const made = 'CreateStmt' in tree ? tree.CreateStmt.relation : statement.references.into;
  return made?.relpersistence !== 't' && !HARMLESS.some((kind) => kind in tree);
}
