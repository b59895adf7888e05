import type { Node } from 'libpg-query';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import { dottedName, relationName, strings } from '../sql/names';
import { conjuncts, contains, isSameTree, resTargets, unwrap, unwrapAll } from '../sql/tree';
import { aliasOf, lastName } from './row-id';

/** False for a MERGE whose new rows all get the very key that its ON looked for, and for any other statement. */
export function mayInsertElsewhere(tree: Node, { schema, map }: PlanContext): boolean {
  const { relation = {}, joinCondition, mergeWhenClauses } = unwrap(tree, 'MergeStmt') ?? {};
  const inserts = unwrapAll(mergeWhenClauses, 'MergeWhenClause').filter((when) => when.commandType === 'CMD_INSERT');
  const table = inserts.length > 0 ? schema.relation(relationName(relation)) : undefined;
  const placement = table && placementOf(table, map);
  if (!table || placement?.kind !== 'sharded') return false;
  const isKey = (node: Node | undefined): boolean =>
    lastName(node) === placement.key &&
    [undefined, aliasOf(relation)].includes(strings(unwrap(node, 'ColumnRef')?.fields).at(-2));
  const [only, another] = conjuncts(joinCondition).filter((condition) =>
    contains(condition, (node) => lastName(node) === placement.key),
  );
  const { kind, name, lexpr, rexpr } = unwrap(only, 'A_Expr') ?? {};
  if (another || kind !== 'AEXPR_OP' || dottedName(name).name !== '=') return true;
  const sought = isKey(lexpr) ? rexpr : isKey(rexpr) ? lexpr : undefined;
  return inserts.some(({ targetList, values }) => {
    const columns = targetList ? resTargets(targetList) : table.columns;
    return !sought || !isSameTree(values?.[columns.findIndex((column) => column.name === placement.key)], sought);
  });
}
