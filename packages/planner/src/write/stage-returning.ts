import type { Node, UpdateStmt } from 'libpg-query';
import { termOf, type Bound } from '../bind/bound';
import { outputName } from '../bind/output-name';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { referencesOf } from '../sql/references';
import { column, contains, NULL, resTargets, rewrite, select, subquery, target } from '../sql/tree';
import { withoutStars } from './exposed-rows';
import { collated } from './new-values';
import { stage } from './stage';

/** For a RETURNING that calls `pg_notify` or the like: the write returns columns, and the home shard does the rest. */
export function stageReturning(bound: Bound, tree: Node): StagedWrite | undefined {
  const [[type, body]] = Object.entries(tree) as [[string, UpdateStmt]];
  const { returningClause } = body;
  if (!returningClause || contains(returningClause, 'SelectStmt') || !survey(bound, returningClause).home)
    return undefined;
  const exprs = [target(NULL, 'pgyard_0')];
  const returned = (node: Node): Node | undefined => {
    if (!('ColumnRef' in node || 'MergeSupportFunc' in node)) return undefined;
    const name = `pgyard_${exprs.length}`;
    exprs.push(target(node, name));
    const own = bound.root.target?.columns.find((one) => one.name === outputName(node, () => undefined));
    const term = termOf(bound, node);
    return collated(column(name), term?.column ? term : own?.term);
  };
  const targetList = resTargets(withoutStars(bound, bound.root, returningClause.exprs)).map(({ name, val }) =>
    target(rewrite(val as Node, returned), name ?? outputName(val, () => undefined)),
  );
  if (contains(exprs, 'A_Star')) return undefined;
  const node = { [type]: { ...body, returningClause: { ...returningClause, exprs } } } as Node;
  const last = { SelectStmt: select({ targetList, fromClause: [subquery(node, 'pgyard_returned')] }) };
  const command = type.slice(0, -'Stmt'.length).toUpperCase();
  return { ...stage(last, [{ node, query: node, isAtHome: false }], referencesOf(tree).parameters + 1), command };
}
