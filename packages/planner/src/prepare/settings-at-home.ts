import type { Node } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import { dottedName, type QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { contains, unwrap } from '../sql/tree';

/**
 * For a read of several shards that takes a setting's value from its rows: the context in which the home shard makes
 * those calls. Otherwise each shard would keep its own last row's value, even that of a row which LIMIT leaves out.
 */
export function withSettingsAtHome(tree: Node, context: PlanContext, usageOf: () => Usage): PlanContext | undefined {
  const isSetter = (name: QualifiedName): boolean => usageOf().call(name).changesSettings;
  const setsFromRows = (part: unknown, sets: (name: QualifiedName) => boolean): boolean =>
    contains(part, (node) => {
      const call = unwrap(node, 'FuncCall');
      return !!call && contains(call.args, (argument) => 'ColumnRef' in argument) && sets(dottedName(call.funcname));
    });
  const { targetList, ...rest } = unwrap(tree, 'SelectStmt') ?? {};
  // The rest of the statement may count on the new value, which its shards would not have yet.
  if (setsFromRows([rest, viewsUsedBy(tree, context)], ({ name }) => name === 'set_config')) {
    throw unsupported(
      'this statement needs several shards, and each would give set_config a value from its own rows.',
      'call set_config in the outermost select list, or read the value first and pass it as a parameter.',
    );
  }
  if (!setsFromRows(targetList, isSetter)) return undefined;
  return { ...context, functionHome: (name) => (isSetter(name) ? 'home' : context.functionHome(name)) };
}

function viewsUsedBy(tree: Node, { schema }: PlanContext): Node[] {
  const trees = new Set([tree]);
  for (const one of trees)
    for (const name of referencesOf(one).relations) trees.add(schema.relation(name)?.view?.tree ?? tree);
  return [...trees].slice(1);
}
