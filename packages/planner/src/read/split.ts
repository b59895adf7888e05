import type { Node, SelectStmt } from 'libpg-query';
import {
  clauseTermOf,
  isGrouped,
  isLimited,
  type Query,
  type RelationSource,
  type Source,
  type Term,
} from '../bind/bound';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { strings } from '../sql/names';
import {
  callBuiltIn,
  column,
  combine,
  conjuncts,
  integer,
  rewrite,
  select,
  subquery,
  target,
  visit,
} from '../sql/tree';
import { canStandIn, driversOf, gatherJoin, gatherLeaf, hasOnlyColumnReferences, termsWithin } from './gather-source';
import { Gathered } from './gathered';
import { selectSql, type Generator, type ShardSelect } from './generate';
import { refusal } from './refusal';
import { Columns, isGroupable, laterClauses, nameOf } from './select-list';
import type { Leaf } from './semi-join';
import { earlyConditions } from './source-filters';
import { GroupSplitter } from './split-groups';
import { twinSubqueries } from './twin-subqueries';
import { withoutUnreadCtes } from './unread-ctes';
import { wholeSelect, type WholeSelect } from './whole-select';

/** How much the shards are given: all that they can do, all but partial aggregates, or only reading tables. */
export type Depth = 'aggregates' | 'rows' | 'tables';

/** A shard part whose columns may still be growing. */
export interface PendingGather extends ShardSelect {
  readonly gathered: Gathered;
  readonly leaf?: Leaf | undefined;
  /** The shards aggregate or pick rows for it, rather than only filter and join. */
  readonly reduces: boolean;
}

/**
 * Rewrites a statement so that it reads gathered rows in place of sharded tables. Each level gives the shards the
 * largest part that they can do alone; what is left keeps the caller's own structure, for a server to run.
 */
export class Splitter {
  readonly gathers: PendingGather[] = [];
  readonly rightsChecks: string[] = [];
  private readonly columns: Columns;
  /** FROM items and references, and what stands for them in the finishing statement. */
  private readonly standIns = new Map<Node, Node>();
  private readonly gatheredTerms = new Map<Term, Gathered>();
  private readonly gatheredRows = new Map<Query, Gathered>();
  private readonly replacedTables = new Set<string>();
  /** Subqueries that are spelt the same share one rewriting, which is kept under the first of them. */
  private readonly twins = new Map<Query, Query>();
  private readonly rewritten = new Map<Query, SelectStmt>();

  constructor(
    private readonly generator: Generator,
    private readonly depth: Depth,
  ) {
    this.columns = new Columns(generator.footprint.bound);
  }

  level(query: Query): SelectStmt {
    const first = this.twins.get(query) ?? query;
    const select = this.rewritten.get(first) ?? this.split(query);
    if (this.twins.has(query)) this.rewritten.set(first, select);
    return select;
  }

  private split(query: Query): SelectStmt {
    const { bound } = this.generator.footprint;
    for (const [twin, first] of twinSubqueries(bound, query)) this.twins.set(twin, first);
    if (this.depth !== 'tables' && survey(bound, query.body).scans.length > 0) {
      const whole = query.open ? undefined : wholeSelect(this.generator, query, false);
      const split = whole ? this.afterWhole(query, whole) : this.afterJoin(query);
      if (split) return split;
    }
    const conditions = earlyConditions(query);
    const before = this.gatheredTerms.size;
    for (const source of query.from) this.source(query, source, conditions, true);
    const moved = this.gatheredTerms.size > before;
    return this.finishLevel(query, withoutUnreadCtes(bound, query), moved);
  }

  /** A copy of part of the finishing statement, with gathered rows in place of all that shards hold. */
  private copy<T>(tree: T): T {
    const { bound } = this.generator.footprint;
    return rewrite(tree, (node) => {
      const query = bound.queries.get(node);
      if (query) return this.level(query) as Node;
      return this.standIns.get(node) ?? ('ColumnRef' in node ? this.reference(node) : undefined);
    });
  }

  private reference(node: Extract<Node, { ColumnRef: unknown }>): Node | undefined {
    const term = this.columns.termOf(node);
    const reference = this.generator.footprint.bound.references.get(node.ColumnRef);
    const holder = term
      ? this.gatheredTerms.get(term)
      : reference?.kind === 'row' && this.gatheredRows.get(reference.query);
    if (holder) return holder.column(holder.add(node, term && `#${term.id}`));
    // A subquery that stands in for a table is in no schema.
    const fields = node.ColumnRef.fields ?? [];
    const table = fields.length > 2 ? strings(fields.slice(-3, -1)).join('.') : '';
    return this.replacedTables.has(table) ? { ColumnRef: { fields: fields.slice(-2) } } : undefined;
  }

  private nextGathered(): Gathered {
    return new Gathered(`pgyard_rows_${this.gathers.length + 1}`);
  }

  private afterWhole(query: Query, whole: WholeSelect): SelectStmt {
    const gathered = this.nextGathered();
    const reduces = isGrouped(query) || isLimited(query) || !!query.select.distinctClause;
    this.gathers.push({ ...whole, gathered, reduces });
    const at = (index: number): Node =>
      gathered.column(index < 0 ? query.outputs.length + whole.hidden + index : index);
    // In a set operation, the other side decides the type of a bare literal.
    const literal = (node: Node | undefined): Node | undefined =>
      node && 'A_Const' in node && !query.select.sortClause ? node : undefined;
    return select({
      distinctClause: whole.distinct && (whole.distinct.length > 0 ? whole.distinct.map(at) : [{} as Node]),
      targetList: query.outputs.map(({ name, expression }, index) => target(literal(expression) ?? at(index), name)),
      fromClause: [gathered.table()],
      sortClause:
        query.select.sortClause && whole.order.map(({ sort, column }) => ({ SortBy: { ...sort, node: at(column) } })),
      ...this.copy({ limitCount: query.select.limitCount, limitOffset: query.select.limitOffset }),
      limitOption: query.select.limitOption,
    });
  }

  /** Gives the shards all of FROM and what they can test of WHERE, and partial aggregates if that is all of it. */
  private afterJoin(query: Query): SelectStmt | undefined {
    const { footprint } = this.generator;
    const { bound, locality } = footprint;
    const { withClause, fromClause } = query.select;
    const selected = this.columns.selectList(query);
    if (query.kind !== 'select' || !selected || !hasOnlyColumnReferences(footprint, query, undefined)) return undefined;

    const driversFor = (conditions: readonly Node[], among = locality.ofQuery(query, 'from')): Drivers | undefined => {
      const part = survey(bound, [withClause, fromClause, conditions], query);
      const closed = part.outerReferences.length === 0 && part.outerCtes.length === 0;
      return closed ? locality.choose(among, part, query) : undefined;
    };
    const all = conjuncts(query.where);
    const complete = driversFor(all);
    const drivers = complete ?? driversFor([]);
    if (!drivers) return undefined;
    const pushed = complete ? all : all.filter((condition) => driversFor([condition], [drivers]));
    const taken = new Set(pushed);
    const left = all.filter((condition) => !taken.has(condition));
    const rest = {
      ...query.select,
      withClause: undefined,
      fromClause: undefined,
      whereClause: combine('AND_EXPR', left),
    };
    if (survey(bound, rest).outerCtes.some(({ owner }) => owner === query)) return undefined;
    const shardRows = { withClause, fromClause, whereClause: combine('AND_EXPR', pushed) };

    if (complete && isGrouped(query) && this.depth === 'aggregates') {
      const gathered = this.nextGathered();
      const groups = new GroupSplitter(footprint, this.columns, query, drivers, gathered).split(selected);
      if (groups) {
        const { requiredTypes } = gathered;
        const partial = { ...groups.partial, ...shardRows };
        this.gathers.push({ gathered, drivers, requiredTypes, select: partial, reduces: true });
        const final = { ...groups.final, withClause: undefined, fromClause: undefined, whereClause: undefined };
        return { ...this.copy(final), fromClause: [gathered.table()] };
      }
    }
    const gathered = this.nextGathered();
    const rows = select({ ...shardRows, targetList: gathered.targets });
    this.gathers.push({ gathered, drivers, select: rows, reduces: false });
    for (const source of query.from) for (const term of termsWithin(source)) this.gatheredTerms.set(term, gathered);
    this.gatheredRows.set(query, gathered);
    return { ...this.finishLevel(query, rest, true), fromClause: [gathered.table()] };
  }

  /** `mayMove` unless a join above needs the item's columns under their own names. */
  private source(query: Query, source: Source, conditions: ReadonlyMap<Source, Node[]>, mayMove: boolean): void {
    const { footprint } = this.generator;
    if (survey(footprint.bound, source.node).scans.length === 0) return;
    const movable =
      source.kind === 'join'
        ? mayMove && this.depth !== 'tables' && this.canMoveJoin(query, source)
        : canStandIn(source) && (source.kind === 'relation' || this.depth !== 'tables');
    const drivers = movable ? driversOf(footprint, source, query) : undefined;
    if (source.kind === 'relation') this.relation(source, drivers);
    if (drivers) {
      const gathered = this.nextGathered();
      const own = conditions.get(source) ?? [];
      const { select, standIn, filters, leaf } =
        source.kind === 'join'
          ? gatherJoin(footprint, source, own, gathered)
          : gatherLeaf(footprint, source, own, gathered);
      this.gathers.push({ gathered, drivers, select, leaf, reduces: false });
      // Testing them again would only make the finishing server expect fewer rows than it has.
      for (const filter of filters) this.standIns.set(filter, { A_Const: { boolval: { boolval: true } } });
      this.standIns.set(source.node, standIn);
      if (source.kind === 'join') for (const term of termsWithin(source)) this.gatheredTerms.set(term, gathered);
    } else if (source.kind === 'join') {
      const { alias, usingClause, isNatural } = source.join;
      const free = mayMove && !alias && !usingClause && !isNatural;
      for (const side of [source.left, source.right]) this.source(query, side, conditions, free);
    }
  }

  private canMoveJoin(query: Query, source: Source & { kind: 'join' }): boolean {
    const { quals, usingClause } = source.join;
    return (
      !!(quals ?? usingClause) &&
      !!this.columns.selectList(query) &&
      hasOnlyColumnReferences(this.generator.footprint, query, source)
    );
  }

  /** Checks that a table or view can be replaced, and takes a view apart if shards cannot work it out alone. */
  private relation(source: RelationSource, drivers: Drivers | undefined): void {
    const { bound } = this.generator.footprint;
    const { range, relation, view } = source;
    const name = `"${range.relname}"`;
    if (source.irreplaceable)
      throw refusal('irreplaceable', `it cannot use a copy of ${name}: ${source.irreplaceable}`);
    if (!range.alias) this.replacedTables.add(`${relation?.schema}.${range.relname}`);
    if (drivers) return;
    if (!view) throw refusal('policy', `a row security policy of ${name} reads rows that may be on another shard`);

    visit(view.body, (node) => {
      const inner = bound.sources.get(node as never);
      if (inner?.kind !== 'relation' || !inner.relation?.rowSecurity || relation?.view?.securityInvoker) return;
      throw refusal('viewRights', `the view ${name} applies the row security of "${inner.relation.name}" as its owner`);
    });
    const used = source.columns.filter(({ term }) => term.uses > 0).map((entry) => target(column(entry.name)));
    const check = select({
      targetList: used,
      fromClause: [source.node],
      limitCount: integer(0),
      limitOption: 'LIMIT_OPTION_COUNT',
    });
    this.rightsChecks.push(selectSql(check));
    const names = source.columns.map((entry) => entry.name);
    this.standIns.set(source.node, subquery({ SelectStmt: this.level(view) }, nameOf(source) ?? '', names));
  }

  /** `moved` if some of the level's columns now have other names. */
  private finishLevel(query: Query, clauses: SelectStmt, moved: boolean): SelectStmt {
    const { bound } = this.generator.footprint;
    const selected = query.kind === 'select' ? this.columns.selectList(query) : undefined;
    const spelt = selected?.map(({ name, value }) => target(value, name));

    // GROUP BY a primary key lets a level use the table's other columns, but gathered rows have no primary key.
    const tables = this.columns.determinedTables(query);
    const grouped = new Set(query.groups.map((node) => clauseTermOf(bound, query, node)));
    const uses = tables.length > 0 ? [spelt ?? clauses.targetList, laterClauses(query)] : [];
    const extraGroups: Node[] = [];
    for (const node of this.columns.outsideAggregates(query, uses)) {
      const term = this.columns.termOf(node);
      if (!this.columns.isOf(node, tables) || (term && grouped.has(term))) continue;
      if (term && isGroupable(term)) {
        grouped.add(term);
        extraGroups.push(this.columns.qualified(query, term) ?? node);
      } else this.standIns.set(node, anyValue(this.copy(node)));
    }
    return this.copy({
      ...clauses,
      targetList: ((moved || tables.length > 0) && spelt) || clauses.targetList,
      groupClause: clauses.groupClause && [...clauses.groupClause, ...extraGroups],
    });
  }
}

function anyValue(value: Node): Node {
  return {
    A_Indirection: { arg: callBuiltIn('array_agg', value), indirection: [{ A_Indices: { uidx: integer(1) } }] },
  };
}
