import type { Node } from 'libpg-query';
import { bind } from '../bind/bind';
import { leavesOf, type Bound, type RelationSource } from '../bind/bound';
import { SYSTEM_COLUMNS } from '../bind/scope';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import type { Relation } from '../schema/schema';
import { deparse } from '../sql/deparse';
import { strings } from '../sql/names';
import { Tokens, type Pieces } from '../sql/pieces';
import { referencesOf } from '../sql/references';
import { column, contains, NULL, parameter, rewrite, select, target, unwrap, visit } from '../sql/tree';

/** A part of a write that can be read by itself. */
interface Input {
  readonly node: Node;
  readonly query: Node;
  /** The name under which it stands for a table. */
  readonly alias?: string;
  readonly isAtHome: boolean;
}

/**
 * For a write that needs rows of other shards: the parts to run first, so that the rest stays on each shard.
 * Undefined if there are none.
 */
export function prepareStages(tree: Node, context: PlanContext): StagedWrite | undefined {
  if (usesSystemColumn(tree)) return undefined;
  const { parameters } = referencesOf(tree);
  const bound = withinStack(() => bind(tree, context));
  const cte = bound.root.ctes.map(({ node }) => node.ctequery).find((query) => query && !('SelectStmt' in query));
  const inputs = cte ? asInput(cte, bound, tree) : bound.root.kind === 'write' ? inputsOf(bound, tree) : [];
  if (inputs.length === 0) return undefined;

  const firstSlot = parameters + 1;
  const write = piecesOf(
    rewrite(tree, (node) => {
      const index = inputs.findIndex((input) => input.node === node);
      if (index < 0) return undefined;
      const subquery = { SelectStmt: select({ targetList: [target(parameter(firstSlot + index))] }) };
      const aliasname = inputs[index]?.alias;
      return aliasname === undefined ? subquery : { RangeSubselect: { subquery, alias: { aliasname } } };
    }),
  );
  const reads = inputs.flatMap(({ query, isAtHome }) => {
    const sql = piecesOf(query);
    return sql ? [{ sql, isAtHome }] : [];
  });
  return write && reads.length === inputs.length ? { kind: 'staged', reads, write, firstSlot } : undefined;
}

/** Such a value means another row on each shard. */
function usesSystemColumn(tree: Node): boolean {
  return contains(tree, (node) => SYSTEM_COLUMNS.has(strings(unwrap(node, 'ColumnRef')?.fields).at(-1) ?? ''));
}

/** A write in WITH can run first only if nothing else in the statement could see what it changed. */
function asInput(write: Node, bound: Bound, tree: Node): Input[] {
  const { schema } = bound.context;
  const [table] = referencesOf(write).targets.map((name) => schema.relation(name));
  if (!table || table.view || table.triggers.length > 0 || table.hasRules) return [];
  if (table.referenced && !('InsertStmt' in write)) return [];
  if (survey(bound, write).outerCtes.length > 0 || hasCollation(bound, write)) return [];
  if (table.columns.some(({ collationSql }) => collationSql !== undefined)) return [];
  const family = (relation: Relation): string[] => [relation, ...relation.ancestors].map(({ name }) => name);
  const rest = referencesOf(rewrite(tree, (node) => (node === write ? { SelectStmt: select({}) } : undefined)));
  const routines = [
    ...rest.functions.flatMap((name) => schema.routines(name)),
    ...rest.operators.flatMap((name) => schema.operators(name)),
  ];
  const maySee =
    routines.some(({ body }) => body) ||
    rest.relations
      .flatMap((name) => schema.relation(name) ?? [])
      .some((other) => other.view || other.rowSecurity || family(other).some((name) => family(table).includes(name)));
  return maySee ? [] : [{ node: write, query: write, isAtHome: false }];
}

function inputsOf(bound: Bound, tree: Node): Input[] {
  const { root } = bound;
  const changesHome = root.target?.kind === 'relation' && root.target.placement && !root.target.scan;
  const tablesOf = (from: typeof root.from): RelationSource[] =>
    from.flatMap(leavesOf).flatMap((source) => (source.kind === 'relation' && source !== root.target ? [source] : []));
  const inputs: Input[] = [];
  // A server joins to these once, where it would scan the table of another subquery again for each row.
  const joined = tablesOf(root.from);
  const tested = new Set<Node | undefined>();

  visit(tree, (node) => {
    if ('SubLink' in node && node.SubLink.subLinkType === 'EXISTS_SUBLINK') tested.add(node.SubLink.subselect);
    if (!('SelectStmt' in node)) return true;
    const { scans, home, outerReferences, outerCtes } = survey(bound, node);
    if (outerReferences.length > 0 || outerCtes.length > 0) {
      if (tested.has(node)) joined.push(...tablesOf(bound.queries.get(node.SelectStmt)?.from ?? []));
      return true;
    }
    const isElsewhere = scans.length > 0 || (home !== undefined && !changesHome);
    if (isElsewhere && !hasCollation(bound, node))
      inputs.push({ node, query: tested.has(node) ? rowIfAny(node) : node, isAtHome: scans.length === 0 });
    return false;
  });
  const copies = joined.flatMap((source) => copyOf(bound, source) ?? []);
  if (!changesHome) inputs.push(...copies.filter(({ isAtHome }) => isAtHome));
  // Whole sharded tables come last: what is left of the write is planned again, and may do without them.
  return inputs.length > 0 ? inputs : copies.filter(({ isAtHome }) => !isAtHome);
}

function copyOf(bound: Bound, source: RelationSource): Input | undefined {
  const { node, range, placement, columns, irreplaceable, wholeRow } = source;
  if (!placement || placement.kind === 'reference' || irreplaceable || wholeRow) return undefined;
  if (!('RangeVar' in node) || hasCollation(bound, node)) return undefined;
  const targetList = columns.flatMap(({ name, term }) =>
    term.uses > 0 ? [target(column(name))] : term.isPositional ? [target(NULL, name)] : [],
  );
  const query = { SelectStmt: select({ targetList, fromClause: [node] }) };
  return { node, query, alias: range.alias?.aliasname ?? range.relname ?? '', isAtHome: placement.kind === 'home' };
}

/** A value that travels as text loses its collation. */
function hasCollation(bound: Bound, part: Node): boolean {
  const columns = survey(bound, part).relations.flatMap((relation) => relation.columns);
  return columns.some(({ term }) => term.uses > 0 && term.column?.collationSql) || contains(part, 'CollateClause');
}

function rowIfAny(subselect: Node): Node {
  return { SelectStmt: select({ whereClause: { SubLink: { subLinkType: 'EXISTS_SUBLINK', subselect } } }) };
}

function piecesOf(tree: Node): Pieces | undefined {
  const sql = deparse(tree);
  const tokens = sql === undefined ? undefined : new Tokens(sql);
  return tokens?.pieces(0, tokens.all.length);
}
