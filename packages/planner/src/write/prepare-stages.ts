import type { Node, UpdateStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import { leavesOf, termOf, type Bound, type Query } from '../bind/bound';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { seesDomains } from '../read/sees-domains';
import { referencesOf } from '../sql/references';
import { contains, rewrite, select, visit } from '../sql/tree';
import { isTable, usesSystemColumn } from './exposed-rows';
import { Obstacle, orObstacle } from './obstacle';
import { prepareByRow } from './prepare-by-row';
import { withoutOwnReturned } from './returned-system-columns';
import { lastName } from './row-id';
import { copyOf, filtersOf, inputOf, stage, type Input } from './stage';
import { stageCtids } from './stage-ctids';
import { stageReturning } from './stage-returning';
import { inputsAround } from './stage-with';

/**
 * For a write that needs rows of other shards: the parts to run first, so that the rest stays on each shard. That
 * spares reading the rows that it changes. Undefined if there are none.
 */
export function prepareStages(tree: Node, context: PlanContext): StagedWrite | undefined {
  const bound = withinStack(() => bind(tree, context));
  const staged = orObstacle(() => {
    const cte = bound.root.ctes.map(({ node }) => node.ctequery).find((query) => query && !('SelectStmt' in query));
    if (passesSystemColumn(bound, tree, cte)) return stageCtids(bound, tree);
    if ((!cte && bound.root.kind !== 'write') || passesDomain(bound, tree, cte)) return undefined;
    const inputs = cte ? inputsAround(cte, bound, tree) : inputsOf(bound, tree);
    if (inputs.length > 0) return stage(tree, inputs);
    return cte ? undefined : stageReturning(bound, tree);
  });
  return staged instanceof Obstacle ? undefined : staged;
}

/** Whether a system column could pass from one step to another, and there mean another row. */
function passesSystemColumn({ root }: Bound, tree: Node, write: Node | undefined): boolean {
  const whole = isTable(root.target) ? withoutOwnReturned(tree, root.target) : tree;
  // A write in WITH is a step of its own, and is planned again by itself.
  const [{ returningClause } = {}] = Object.values(write ?? {}) as UpdateStmt[];
  const rest = rewrite(whole, (node) => (node === write ? { SelectStmt: select({}) } : undefined));
  return usesSystemColumn([rest, returningClause]);
}

/** A value that is read first comes back as its base type, which could choose another overload. */
function passesDomain(bound: Bound, tree: Node, write: Node | undefined): boolean {
  const returned = referencesOf(write ?? []).targets.flatMap(
    (name) => bound.context.schema.relation(name)?.columns ?? [],
  );
  const isOthersDomain = (node: Node): boolean => {
    const term = termOf(bound, node);
    const isOwn = bound.root.target?.columns.some((one) => one.term === term);
    const column = term && (term.column ?? returned.find(({ name }) => name === lastName(node)));
    return !isOwn && column?.typeOid !== column?.baseTypeOid;
  };
  const rest = write ? { ...bound.root.body, withClause: undefined } : tree;
  return contains(rest, (node) => seesDomains(bound.context.schema, node) && contains(node, isOthersDomain));
}

function inputsOf(bound: Bound, tree: Node): Input[] {
  const { root } = bound;
  const changesHome = root.target?.kind === 'relation' && root.target.placement && !root.target.scan;
  const inputs: Input[] = [];
  // A server joins to the tables of these once, where it would scan those of another subquery again for each row.
  const joining: Query[] = [root];
  const tested = new Set<Node | undefined>();

  visit(tree, (node) => {
    if ('SubLink' in node && node.SubLink.subLinkType === 'EXISTS_SUBLINK') tested.add(node.SubLink.subselect);
    if (!('SelectStmt' in node)) return true;
    const { scans, home, outerReferences, outerCtes } = survey(bound, node);
    const input = inputOf(bound, node, scans.length === 0);
    if (outerReferences.length > 0 || (outerCtes.length > 0 && !input)) {
      const level = tested.has(node) && bound.queries.get(node.SelectStmt);
      if (level) joining.push(level);
      return true;
    }
    const isElsewhere = scans.length > 0 || (home !== undefined && !changesHome);
    if (isElsewhere && input) inputs.push(tested.has(node) ? { ...input, query: rowIfAny(input.query) } : input);
    return false;
  });
  const copies = joining.flatMap((level) =>
    level.from.flatMap(leavesOf).flatMap((source) => {
      if (source.kind !== 'relation' || source === root.target || source.placement?.kind === 'reference') return [];
      const copy = level.select.lockingClause ? undefined : copyOf(bound, level, source);
      return copy ? [{ ...copy, isWhole: filtersOf(bound, level, source).length === 0 }] : [];
    }),
  );
  if (!changesHome) inputs.push(...copies.filter(({ isAtHome }) => isAtHome));
  // Sharded tables come last: what is left of the write is planned again, and may do without them.
  if (inputs.length > 0) return inputs;
  const sharded = copies.filter(({ isAtHome }) => !isAtHome);
  // A write by row starts from the few rows that it changes, and fetches only what they are joined to.
  const picksRows = 'UpdateStmt' in tree && isTable(root.target) && filtersOf(bound, root, root.target).length > 0;
  if (!picksRows || !sharded.some(({ isWhole }) => isWhole)) return sharded;
  // Row ids take SELECT on the whole table.
  if (root.target?.columns.some(({ term }) => term.column?.hasGrants)) return sharded;
  return orObstacle(() => prepareByRow(tree, bound.context)) instanceof Obstacle ? sharded : [];
}

function rowIfAny(subselect: Node): Node {
  return { SelectStmt: select({ whereClause: { SubLink: { subLinkType: 'EXISTS_SUBLINK', subselect } } }) };
}
