import type { Node } from 'libpg-query';
import { type Bound, type Cte, type Query, type RelationSource } from '../bind/bound';
import type { StagedRead, StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { overOwnColumns } from '../read/gather-source';
import { earlyConditions } from '../read/source-filters';
import { referencesOf } from '../sql/references';
import { column, combine, contains, NULL, parameter, rewrite, select, subquery, target, unwrap } from '../sql/tree';
import { piecesOf } from './obstacle';
import { aliasOf } from './row-id';

/** A part of a statement that can be run by itself. */
export interface Input extends Omit<StagedRead, 'sql'> {
  readonly node: Node;
  readonly query: Node;
  /** What takes the node's place, if not just the SELECT of its rows. */
  readonly standIn?: (rows: Node) => Node;
}

/** The statement with each input as a step of its own, in their order. */
export function stage(
  tree: Node,
  inputs: readonly Input[],
  firstSlot = referencesOf(tree).parameters + 1,
): StagedWrite {
  const write = rewrite(tree, (node) => {
    const index = inputs.findIndex((input) => input.node === node);
    if (index < 0) return undefined;
    const rows = { SelectStmt: select({ targetList: [target(parameter(firstSlot + index))] }) };
    return inputs[index]?.standIn?.(rows) ?? rows;
  });
  const reads = inputs.map(({ query, isAtHome, collations }) => ({ sql: piecesOf(query), isAtHome, collations }));
  return { kind: 'staged', reads, write: piecesOf(write), firstSlot };
}

/** A subquery or a write, unless it depends on the statement around it or would lose a collation. */
export function inputOf(bound: Bound, node: Node, isAtHome = false): Input | undefined {
  const { outerReferences, relations } = survey(bound, node);
  const needed = neededCtes(bound, node);
  if (outerReferences.length > 0 || !needed.every((cte) => isConstant(bound, cte))) return undefined;
  const [[type, body]] = Object.entries(node) as [[string, { withClause?: object }]];
  const names = needed.map((cte) => cte.node.ctename);
  if (needed.length > 0 && (body.withClause ?? new Set(names).size < names.length)) return undefined;
  const ctes = needed.map((cte): Node => ({ CommonTableExpr: cte.node }));
  const query = ctes.length > 0 ? ({ [type]: { ...body, withClause: { ctes } } } as Node) : node;

  // A value that travels as text loses its collation. That of a plain column can be put back.
  const level = bound.queries.get(body);
  const written = referencesOf(node).targets.flatMap((name) => bound.context.schema.relation(name)?.columns ?? []);
  const used = relations.flatMap(({ columns }) => columns.flatMap(({ term }) => (term.uses > 0 && term.column) || []));
  if (![...used, ...written].some(({ collationSql }) => collationSql) && !contains(query, 'CollateClause'))
    return { node, query, isAtHome };
  const columns = (level?.outputs ?? []).map(({ term, expression, name }) => {
    const own = unwrap(expression, 'ColumnRef')?.fields?.at(-1);
    return term && (term.column ?? written.find((one) => one.name === (unwrap(own, 'String')?.sval ?? name)));
  });
  if (level?.open || columns.includes(undefined)) return undefined;
  return { node, query, isAtHome, collations: columns.map((one) => one?.collationSql) };
}

/** The queries of WITH around a node that it reads, each after those which that one reads. */
export function neededCtes(bound: Bound, node: unknown, seen = new Set<Cte>()): Cte[] {
  return survey(bound, node).outerCtes.flatMap((cte) =>
    seen.has(cte) ? [] : [...neededCtes(bound, cte.node, seen.add(cte)), cte],
  );
}

/** It gives the same rows wherever and however often it is run, as the rows of an earlier step do. */
export function isConstant(bound: Bound, { node, recursive }: Cte): boolean {
  const { relations, volatileCalls, outerReferences } = survey(bound, node);
  const uses = relations.length + volatileCalls.length + outerReferences.length;
  return uses === 0 && !recursive && unwrap(node.ctequery, 'SelectStmt') !== undefined;
}

/** The columns that are used of a table, for the rows that pass the conditions on it alone. */
export function copyOf(bound: Bound, level: Query, source: RelationSource): Input | undefined {
  const { node, range, placement, columns, irreplaceable, wholeRow } = source;
  if (!placement || irreplaceable || wholeRow) return undefined;
  if (contains(level.body, (one) => (unwrap(one, 'ColumnRef')?.fields?.length ?? 0) > 2)) return undefined;
  const kept = columns.filter(({ term }) => term.uses > 0 || term.isPositional);
  const targetList = kept.map(({ name, term }) => (term.uses > 0 ? target(column(name)) : target(NULL, name)));
  const whereClause = combine('AND_EXPR', filtersOf(bound, level, source));
  return {
    node,
    query: { SelectStmt: select({ targetList, fromClause: [node], whereClause }) },
    isAtHome: placement.kind === 'home',
    collations: kept.map(({ term }) => (term.uses > 0 ? term.column?.collationSql : undefined)),
    standIn: (rows) => subquery(rows, aliasOf(range)),
  };
}

export function filtersOf(bound: Bound, level: Query, source: RelationSource): Node[] {
  const written = overOwnColumns(bound, source);
  return (earlyConditions(level).get(source) ?? []).flatMap((condition) => written(condition) ?? []);
}
