import type { Node, SelectStmt } from 'libpg-query';
import {
  termOf,
  type Bound,
  type JoinSource,
  type Query,
  type RelationSource,
  type Source,
  type Term,
} from '../bind/bound';
import { factsOf, keysOf, type Fact } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { callBuiltIn, cast, column, combine, nameList, NULL, rewrite, select, target, visit } from '../sql/tree';
import type { Gathered } from './gathered';
import { nameOf } from './select-list';
import { conditionFor, filterTypeOf, impliedByOr, plainColumnsOf } from './source-filters';

export interface SourceGather {
  readonly select: SelectStmt;
  /** The FROM item that takes its place, once the gather has its look-up. */
  readonly standIn: (lateral: boolean) => Node;
  /** The conditions that the shards have applied. */
  readonly filters: readonly Node[];
  readonly applied: readonly Fact[];
  /** An expression over the item's columns, as the shards must be given it. */
  readonly onShards: (expression: Node) => Node | undefined;
}

/** The drivers with which shards can work out a FROM item alone. */
export function driversOf({ bound, locality }: Footprint, source: Source, level: Query): Drivers | undefined {
  const part = survey(bound, source.node);
  const own = source.kind === 'join' ? termsWithin(source) : new Set<Term>();
  const closed = part.outerReferences.every((reference) => reference.kind === 'column' && own.has(reference.term));
  if (!closed || part.outerCtes.length > 0 || part.queries.has(level)) return undefined;
  return locality.choose(locality.ofItem(level, source), part);
}

export function termsWithin(source: Source): Set<Term> {
  const inner = source.kind === 'join' ? [...termsWithin(source.left), ...termsWithin(source.right)] : [];
  return new Set([...source.columns.map(({ term }) => term), ...inner]);
}

/** Whether a subquery with the same name and column names can take its place. */
export function canStandIn(source: Source): boolean {
  const names = new Set(source.columns.map(({ name }) => name));
  return !source.open && nameOf(source) !== undefined && names.size === source.columns.length;
}

/** Writes an expression with the item's name before each column. Undefined unless it uses just those, and plainly. */
export function overOwnColumns(bound: Bound, source: Source): (expression: Node) => Node | undefined {
  const named = qualifiedColumns(source);
  return (expression) => {
    if (!plainColumnsOf(bound, expression)?.every((term) => named.has(term))) return undefined;
    return rewrite(expression, (node) => {
      const term = termOf(bound, node);
      return term && named.get(term);
    });
  };
}

function qualifiedColumns(source: Source): Map<Term, Node> {
  return new Map(source.columns.map(({ name, term }) => [term, column(nameOf(source) ?? '', name)]));
}

/** Fetches the columns that are used of a table, view or subquery, for the rows that pass its conditions. */
export function gatherLeaf(
  footprint: Footprint,
  source: Source,
  conditions: readonly Node[],
  gathered: Gathered,
): SourceGather {
  const { bound, constraints } = footprint;
  const alias = nameOf(source) ?? '';
  const onShards = overOwnColumns(bound, source);
  const filters = conditions.filter(onShards);
  const filtered = filters.flatMap((node) => plainColumnsOf(bound, node) ?? []);
  const facts = (source.kind === 'relation' && constraints.facts.get(source)) || [];
  const implied = [...qualifiedColumns(source)].flatMap(([term, value]) => {
    const keys = term.uses > 0 && !filtered.includes(term) ? keysOf(term, facts) : undefined;
    const type = filterTypeOf(term);
    return keys && type ? [conditionFor(keys, value, type)] : [];
  });
  const stated = filters.flatMap((node) => onShards(node) ?? []);

  const used = source.columns.filter(({ term }) => term.uses > filtered.filter((other) => other === term).length);
  const values = used.map(({ name, term }) => gathered.column(gathered.addCopy(column(alias, name), term)));
  const outputs = source.columns.flatMap((entry) => {
    const value = values[used.indexOf(entry)] ?? (entry.term.isPositional ? NULL : undefined);
    return value ? [target(value, entry.name)] : [];
  });
  const rows = (targetList: Node[]): Node => ({ SelectStmt: select({ targetList, fromClause: [gathered.table()] }) });
  return {
    filters,
    onShards,
    applied: [...facts, ...filters.flatMap((node) => factsOf(bound, node))],
    select: rowsOf(source, [...stated, ...implied, ...impliedByOr(conditions, onShards)], gathered),
    standIn: (lateral) =>
      source.kind === 'relation' && source.wholeRow
        ? typedRows(source, rows([target(rowOf(source, values))]))
        : { RangeSubselect: { lateral, subquery: rows(outputs), alias: { aliasname: alias } } },
  };
}

/** Fetches a join. The caller adds the columns that the rest of the statement uses. */
export function gatherJoin(
  footprint: Footprint,
  source: JoinSource,
  conditions: readonly Node[],
  gathered: Gathered,
): SourceGather {
  const own = termsWithin(source);
  const onShards = (node: Node): Node | undefined =>
    plainColumnsOf(footprint.bound, node)?.every((term) => own.has(term)) ? node : undefined;
  const filters = conditions.filter(onShards);
  return {
    select: rowsOf(source, [...filters, ...impliedByOr(conditions, onShards)], gathered),
    standIn: () => gathered.table(),
    filters,
    applied: [],
    onShards,
  };
}

/** Whether all that the level says about these tables is said by references to single columns. */
export function hasOnlyColumnReferences({ bound }: Footprint, level: Query, tables: readonly Source[]): boolean {
  const inTargets = new Set((level.select.targetList ?? []).map((node) => 'ResTarget' in node && node.ResTarget.val));
  let plain = !level.unsure && !tables.some((source) => source.open);
  visit(level.body, (node) => {
    const reference = 'ColumnRef' in node ? bound.references.get(node.ColumnRef) : undefined;
    if (reference?.query !== level) return;
    if (reference.kind === 'row' ? tables.length > 0 : reference.kind === 'star' && !inTargets.has(node)) plain = false;
  });
  return plain;
}

function rowsOf({ node }: Source, conditions: readonly Node[], { targets }: Gathered): SelectStmt {
  return select({ targetList: targets, fromClause: [node], whereClause: combine('AND_EXPR', conditions) });
}

function rowOf({ relation }: RelationSource, args: Node[]): Node {
  const names = nameList(relation?.schema ?? '', relation?.name ?? '');
  return cast({ RowExpr: { args, row_format: 'COERCE_EXPLICIT_CALL' } }, { names, typemod: -1 });
}

/** Unlike the rows of a subquery, those of `unnest` keep the table's own type. */
function typedRows(source: RelationSource, rows: Node): Node {
  const array: Node = { SubLink: { subLinkType: 'ARRAY_SUBLINK', subselect: rows } };
  return {
    RangeFunction: {
      functions: [{ List: { items: [callBuiltIn('unnest', array), {} as Node] } }],
      alias: { aliasname: nameOf(source), colnames: source.range.alias?.colnames },
    },
  };
}
