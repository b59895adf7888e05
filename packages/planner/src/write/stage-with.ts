import type { Node } from 'libpg-query';
import { leavesOf, type Bound } from '../bind/bound';
import { survey } from '../prune/survey';
import type { Relation } from '../schema/schema';
import { referencesOf } from '../sql/references';
import { contains, rewrite, select, unwrap, visit } from '../sql/tree';
import { copyOf, inputOf, isConstant, neededCtes, type Input } from './stage';

/** The steps for a write in WITH. The rest must see the rows from before it, so it gets those first. Empty if it cannot. */
export function inputsAround(write: Node, bound: Bound, tree: Node): Input[] {
  const { schema } = bound.context;
  const source = neededCtes(bound, write).find((cte) => !isConstant(bound, cte))?.node.ctequery;
  if (source) return 'SelectStmt' in source ? [inputOf(bound, source) ?? []].flat() : [];
  const [table] = referencesOf(write).targets.map((name) => schema.relation(name));
  const own = inputOf(bound, write);
  if (!own || !table || table.view || table.hasRules) return [];

  const rest = referencesOf(rewrite(tree, (node) => (node === write ? { SelectStmt: select({}) } : undefined)));
  const routines = [
    ...rest.functions.flatMap((name) => schema.routines(name)),
    ...rest.operators.flatMap((name) => schema.operators(name)),
  ];
  if (routines.some(({ body }) => body)) return [];
  // Triggers and cascades may change any table, and would run before the other writes where they run after them.
  const reachesOthers = table.triggers.length > 0 || (table.referenced && !('InsertStmt' in write));
  if (reachesOthers && rest.targets.length > 0) return [];
  const family = (relation: Relation): string[] => [relation, ...relation.ancestors].map(({ name }) => name);
  const maySee = (other: Relation | undefined): boolean =>
    other !== undefined &&
    (reachesOthers || !!other.view || other.rowSecurity || family(other).some((name) => family(table).includes(name)));
  if (
    rest.targets.some((name) => maySee(schema.relation(name))) &&
    !onlyAddsAfter(write, bound, tree, rest.targets.length)
  )
    return [];
  const before = rowsBefore(write, bound, tree, maySee);
  return before ? [...before, own] : [];
}

/** A plain INSERT of what the write returns, or if it returns nothing, looks at no row of the table. */
function onlyAddsAfter(write: Node, bound: Bound, tree: Node, targets: number): boolean {
  const insert = unwrap(tree, 'InsertStmt');
  const writes = bound.root.ctes.filter(({ node }) => !unwrap(node.ctequery, 'SelectStmt'));
  if (!insert || insert.onConflictClause || targets > 1 || writes.length > 1) return false;
  return neededCtes(bound, insert.selectStmt).some(({ node }) => node.ctequery === write);
}

/** Each subquery that could see the change, or else its tables. Undefined if one of those cannot be read first. */
function rowsBefore(
  write: Node,
  bound: Bound,
  tree: Node,
  maySee: (table: Relation | undefined) => boolean,
): Input[] | undefined {
  const inputs: (Input | undefined)[] = [];
  visit(tree, (node) => {
    if (node === write) return false;
    if ('SelectStmt' in node && node !== tree) {
      if (!survey(bound, node).relations.some(({ relation }) => maySee(relation))) return false;
      // The literals in the SELECT of an INSERT take their types from its columns.
      const isSource = contains(tree, (one) => unwrap(one, 'InsertStmt')?.selectStmt === node);
      const whole = isSource ? undefined : inputOf(bound, node);
      if (whole) return !inputs.push(whole);
    }
    const level = bound.queries.get(node);
    for (const source of level?.from.flatMap(leavesOf) ?? []) {
      if (!level || source.kind !== 'relation' || !maySee(source.relation)) continue;
      inputs.push(level.select.lockingClause ? undefined : copyOf(bound, level, source));
    }
    return true;
  });
  return inputs.every((input) => input !== undefined) ? inputs : undefined;
}
