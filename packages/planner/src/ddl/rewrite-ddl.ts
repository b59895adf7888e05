import type { AlterTableCmd, Node } from 'libpg-query';
import { deparse } from '../sql/deparse';
import { unsupported } from '../sql/refusals';
import { listItems, nameList } from '../sql/tree';
import { alterCommands, fieldsOf, listedObjects, typeOf, withObjects } from './statement-parts';

export function sqlOf(tree: Node): string {
  const sql = deparse(tree);
  if (sql !== undefined) return sql;
  throw unsupported(
    'this statement must be changed for the other shards, and pgyard cannot write it out again.',
    'split it into simpler statements, or run it on each shard with the route { shard }.',
  );
}

/**
 * Leaves out what sets a sequence's numbers, which off the home shard are a slice of their own. Gives the same tree if
 * there is nothing to leave out, and undefined if nothing is left.
 */
export function withoutSequenceValues(tree: Node): Node | undefined {
  if ('AlterSeqStmt' in tree) {
    const all = tree.AlterSeqStmt.options ?? [];
    const options = only('owned_by', all);
    if (options.length === all.length) return tree;
    return options.length > 0 ? { AlterSeqStmt: { ...tree.AlterSeqStmt, options } } : undefined;
  }
  const commands = alterCommands(tree);
  if (!('AlterTableStmt' in tree) || !commands.some(setsIdentityValues)) return tree;
  const cmds = commands.flatMap((command): Node[] => {
    if (!setsIdentityValues(command)) return [{ AlterTableCmd: command }];
    const items = only('generated', listItems(command.def));
    return items.length > 0 ? [{ AlterTableCmd: { ...command, def: { List: { items } } } }] : [];
  });
  return cmds.length > 0 ? { AlterTableStmt: { ...tree.AlterTableStmt, cmds } } : undefined;
}

function setsIdentityValues({ subtype, def }: AlterTableCmd): boolean {
  return subtype === 'AT_SetIdentity' && only('generated', listItems(def)).length < listItems(def).length;
}

function only(name: string, options: readonly Node[]): Node[] {
  return options.filter((option) => 'DefElem' in option && option.DefElem.defname === name);
}

/** The databases that a statement of the way `database`, or a REINDEX, names. */
export function databasesOf(tree: Node): string[] {
  if ('ReindexStmt' in tree && tree.ReindexStmt.kind === 'REINDEX_OBJECT_SCHEMA') return [];
  const fields = fieldsOf(tree) as Record<string, unknown>;
  const name = fields[databaseField(tree)];
  if (typeof name === 'string') return [name];
  const objects = name ? [name as Node] : listedObjects(tree);
  return objects.flatMap((object) => ('String' in object ? [object.String.sval ?? ''] : []));
}

export function withDatabase(tree: Node, database: string): Node {
  if ('GrantStmt' in tree) return withObjects(tree, nameList(database));
  const field = databaseField(tree);
  return {
    [typeOf(tree)]: { ...fieldsOf(tree), [field]: field === 'object' ? nameList(database)[0] : database },
  } as Node;
}

function databaseField(tree: Node): string {
  return ['dbname', 'database', 'name'].find((field) => field in fieldsOf(tree)) ?? 'object';
}
