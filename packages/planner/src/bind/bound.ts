import type { KeyType, Placement, ShardedPlacement } from '@pgyard/shard-map';
import type { ColumnRef, CommonTableExpr, JoinExpr, Node, RangeVar, SelectStmt, SubLink, WindowDef } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import type { Column, Relation } from '../schema/schema';
import type { Retyped } from './parameters';

/** A statement with its names resolved as the server resolves them. Nothing changes it once it is bound. */
export interface Bound {
  readonly root: Query;
  readonly context: PlanContext;
  readonly scans: readonly Scan[];
  readonly retyped: Retyped;
  readonly references: ReadonlyMap<ColumnRef, Reference>;
  readonly sources: ReadonlyMap<RangeVar, Source>;
  /** By the body of each SELECT, INSERT, UPDATE, DELETE and MERGE node. */
  readonly queries: ReadonlyMap<object, Query>;
}

/** One column of one FROM item. Two references mean the same column exactly when they share the term. */
export interface Term {
  readonly id: number;
  /** Set only where `=` on it means that the keys are the same. Values of citext may still differ in case. */
  readonly keyType?: KeyType | undefined;
  /** The table column that its values are copied from. */
  readonly column?: Column | undefined;
  /** If there are any, each of its values is NULL or the shard key of a row of one of these scans. */
  readonly origins: readonly Scan[];
  /** For a USING column, the columns that it is made of. With one, it has that one's value. */
  readonly parts?: readonly Term[];
  /** How often the statement refers to it. */
  uses: number;
  /** The alias of a join above names columns by position, so this one must keep its place even if it is not used. */
  isPositional?: boolean;
}

export interface NamedTerm {
  readonly name: string;
  readonly term: Term;
}

/** One appearance of a sharded table. */
export interface Scan {
  readonly relation: Relation;
  readonly placement: ShardedPlacement;
  /** For a table that has a parent, that of its top ancestor. */
  readonly keyType: KeyType | undefined;
  /** By the columns' own names. */
  readonly terms: Map<string, Term>;
  key?: Term;
  /** An outer join may put NULLs in the place of its row. */
  isPadded?: boolean;
}

export type Source = RelationSource | SubquerySource | CteSource | FunctionSource | JoinSource;

interface SourceBase {
  /** The FROM item. */
  readonly node: Node;
  readonly columns: readonly NamedTerm[];
  /** It may have columns that are not listed. */
  readonly open: boolean;
}

/** A table or a view. */
export interface RelationSource extends SourceBase {
  readonly kind: 'relation';
  readonly range: RangeVar;
  /** Missing if there is none of that name. */
  readonly relation: Relation | undefined;
  /** Missing for a view, which is where its tables are. */
  readonly placement: Placement | undefined;
  readonly scan: Scan | undefined;
  readonly view: Query | undefined;
  readonly policies: Query[];
  wholeRow: boolean;
  usesSystemColumn: boolean;
  /** Why no subquery can stand in for it. */
  irreplaceable: string | undefined;
}

export interface SubquerySource extends SourceBase {
  readonly kind: 'subquery';
  readonly query: Query;
}

export interface CteSource extends SourceBase {
  readonly kind: 'cte';
  readonly cte: Cte;
}

export interface FunctionSource extends SourceBase {
  readonly kind: 'function';
}

export interface JoinSource extends SourceBase {
  readonly kind: 'join';
  readonly join: JoinExpr;
  readonly left: Source;
  readonly right: Source;
  readonly using: readonly (readonly [Term, Term])[];
}

export interface Cte {
  readonly node: CommonTableExpr;
  readonly owner: Query;
  /** Missing until it is bound. */
  query?: Query;
  /** What a recursive reference sees. */
  seed?: Query;
  references: number;
  recursive: boolean;
}

export interface Output {
  readonly name: string;
  /** Missing for a column of `*`, VALUES or a set operation. */
  readonly expression?: Node | undefined;
  /** The column that it copies. */
  readonly term?: Term | undefined;
  readonly keyType?: KeyType | undefined;
  readonly origins: readonly Scan[];
}

/** One level of a statement. */
export interface Query {
  readonly kind: 'select' | 'values' | 'set' | 'insert' | 'write';
  readonly body: object;
  /** Empty for a write. */
  readonly select: SelectStmt;
  readonly ctes: Cte[];
  readonly from: Source[];
  where?: Node | undefined;
  /** The table that an UPDATE, DELETE or MERGE changes. */
  target?: Source;
  /** The sides of a set operation, or the rows of an INSERT. */
  readonly branches: Query[];
  readonly sublinks: Sublink[];
  readonly outputs: Output[];
  /** It may have more outputs, and their positions are not known. */
  open: boolean;
  /** Calls that are, or may be, aggregates of this level. */
  readonly aggregates: Node[];
  readonly windows: WindowDef[];
  /** The items of GROUP BY, from within grouping sets too. */
  readonly groups: Node[];
  groupingSets: boolean;
  /** Some name may or may not mean a column of this level. */
  unsure: boolean;
}

export interface Sublink {
  readonly node: SubLink;
  readonly query: Query;
  /** The join whose ON clause it is in. */
  readonly join: JoinExpr | undefined;
}

/** `query` is the level that the name belongs to; for an unknown name, the outermost that it could. */
export type Reference = { readonly query: Query } & (
  | { readonly kind: 'column'; readonly term: Term }
  | { readonly kind: 'star'; readonly columns: readonly NamedTerm[]; readonly open: boolean }
  | { readonly kind: 'row'; readonly source: Source }
  | { readonly kind: 'output'; readonly index: number }
  | { readonly kind: 'unknown' }
);

/** Whether equal keys of the two are on one shard. */
export function colocated(left: Scan, right: Scan): boolean {
  return (
    !!left.keyType && left.keyType === right.keyType && left.placement.distribution === right.placement.distribution
  );
}

export function termOf(bound: Pick<Bound, 'references'>, node: Node | undefined): Term | undefined {
  const reference = node && 'ColumnRef' in node ? bound.references.get(node.ColumnRef) : undefined;
  return reference?.kind === 'column' ? reference.term : undefined;
}

/** The position of the output that an item of GROUP BY, ORDER BY or DISTINCT ON names, if it names one. */
export function outputIndexOf(bound: Bound, node: Node): number | undefined {
  if ('A_Const' in node && node.A_Const.ival) return (node.A_Const.ival.ival ?? 0) - 1;
  const reference = 'ColumnRef' in node ? bound.references.get(node.ColumnRef) : undefined;
  return reference?.kind === 'output' ? reference.index : undefined;
}

/** The column that an item of GROUP BY, ORDER BY or DISTINCT ON stands for, if it is no more than a column. */
export function clauseTermOf(bound: Bound, query: Query, node: Node): Term | undefined {
  const index = outputIndexOf(bound, node);
  if (index !== undefined) return query.outputs[index]?.term;
  return mayNameUnlistedOutput(query, node) ? undefined : termOf(bound, node);
}

export function mayNameUnlistedOutput(query: Query, node: Node): boolean {
  return query.open && 'ColumnRef' in node && node.ColumnRef.fields?.length === 1;
}

export function isGrouped(query: Query): boolean {
  return query.aggregates.length > 0 || query.select.groupClause !== undefined || !!query.select.havingClause;
}

export function isLimited({ select }: Query): boolean {
  return select.limitCount !== undefined || select.limitOffset !== undefined;
}

/** The expressions of DISTINCT ON. Plain DISTINCT has none. */
export function distinctOn({ select }: Query): Node[] {
  return (select.distinctClause ?? []).filter((node) => Object.keys(node).length > 0);
}

/** The level that a FROM item stands for, unless that is a CTE that other items read too. */
export function innerQuery(source: Source): Query | undefined {
  if (source.kind === 'subquery') return source.query;
  if (source.kind === 'relation') return source.view;
  return source.kind === 'cte' && isInlined(source.cte) ? source.cte.query : undefined;
}

export function isInlined(cte: Cte): boolean {
  return cte.references === 1 && !cte.recursive;
}

/** The FROM items under joins. */
export function leavesOf(source: Source): Source[] {
  return source.kind === 'join' ? [...leavesOf(source.left), ...leavesOf(source.right)] : [source];
}
