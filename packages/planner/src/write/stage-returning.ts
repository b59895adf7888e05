import type { InsertStmt, Node, UpdateStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import { termOf, type Bound } from '../bind/bound';
import { outputName } from '../bind/output-name';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import type { Plan, Planning } from '../plan/plan';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { seesDomains } from '../read/sees-domains';
import { typeNameOf } from '../sql/fragments';
import { dottedName, relationName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { cast, column, contains, NULL, resTargets, rewrite, select, subquery, target, unwrap } from '../sql/tree';
import { withoutStars } from './exposed-rows';
import { collated } from './new-values';
import { Obstacle, orObstacle } from './obstacle';
import { once } from './prepare-insert';
import { lastName } from './row-id';
import { stage } from './stage';

/** After the write, these would give every row the id of the last. */
const READ_LATEST_ID = ['currval', 'lastval'];

/** Plans an INSERT as `placed` does, unless its RETURNING needs the home shard and a new row may go elsewhere. */
export function withReturningAtHome(placed: Planning, insert: InsertStmt, context: PlanContext): Planning {
  const { functions } = referencesOf(insert.returningClause?.exprs ?? []);
  if (!functions.some((name) => context.functionHome(name) === 'home')) return placed;
  const tree: Node = { InsertStmt: insert };
  const staged = once(() => orObstacle(() => withinStack(() => stageReturning(bind(tree, context), tree))));
  return (values): Plan => {
    const plan = placed(values);
    if (plan.kind !== 'write' || plan.shards.every((shard) => shard === context.map.home)) return plan;
    const write = staged();
    if (!write || write instanceof Obstacle) return plan;
    const reason = 'its rows are inserted first, and the home shard works out its RETURNING';
    return { kind: 'write', shards: context.map.shards.map(({ name }) => name), reason, write };
  };
}

/** For a RETURNING that calls `pg_notify` or the like: the write returns columns, and the home shard does the rest. */
export function stageReturning(bound: Bound, tree: Node): StagedWrite | undefined {
  const [[type, body]] = Object.entries(tree) as [[string, UpdateStmt]];
  const { returningClause } = body;
  if (!returningClause || contains(returningClause, 'SelectStmt') || !survey(bound, returningClause).home)
    return undefined;
  if (referencesOf(returningClause.exprs ?? []).functions.some(({ name }) => READ_LATEST_ID.includes(name)))
    return undefined;
  const { schema } = bound.context;
  const columns = schema.relation(relationName(body.relation ?? {}))?.columns;
  // A value comes back as its base type, which could choose another overload.
  const keepsDomains = contains(returningClause, (node) => seesDomains(schema, node));
  const exprs = [target(NULL, 'pgyard_0')];
  const returned = (node: Node): Node | undefined => {
    if (!('ColumnRef' in node || 'MergeSupportFunc' in node || isTableName(node))) return undefined;
    const name = `pgyard_${exprs.length}`;
    exprs.push(target(node, name));
    const term = termOf(bound, node);
    const origin = term?.column ?? columns?.find((one) => one.name === lastName(node));
    const isDomain = keepsDomains && origin && origin.typeOid !== origin.baseTypeOid;
    return collated(isDomain ? cast(column(name), typeNameOf(origin.typeSql)) : column(name), origin);
  };
  const targetList = resTargets(withoutStars(bound, bound.root, returningClause.exprs)).map(({ name, val }) =>
    target(rewrite(val as Node, returned), name ?? outputName(val, () => undefined)),
  );
  if (contains(exprs, 'A_Star') || resTargets(exprs).some(({ val }) => lastName(val) === 'tableoid')) return undefined;
  const node = { [type]: { ...body, returningClause: { ...returningClause, exprs } } } as Node;
  const last = { SelectStmt: select({ targetList, fromClause: [subquery(node, 'pgyard_returned')] }) };
  const command = type.slice(0, -'Stmt'.length).toUpperCase();
  return { ...stage(last, [{ node, query: node, isAtHome: false }], referencesOf(tree).parameters + 1), command };
}

/** A tableoid can travel only as a name, since each shard has its own numbers. */
function isTableName(node: Node): boolean {
  const { arg, typeName } = unwrap(node, 'TypeCast') ?? {};
  return lastName(arg) === 'tableoid' && dottedName(typeName?.names).name === 'regclass';
}
