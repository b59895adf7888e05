import type { Node, SelectStmt } from 'libpg-query';
import {
  clauseTermOf,
  isGrouped,
  isLimited,
  leavesOf,
  termOf,
  type Query,
  type RelationSource,
  type Source,
  type Term,
} from '../bind/bound';
import { equalTerms, type Fact } from '../prune/facts';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { strings } from '../sql/names';
import {
  callBuiltIn,
  column,
  combine,
  conjuncts,
  integer,
  resTargets,
  rewrite,
  select,
  subquery,
  target,
  visit,
} from '../sql/tree';
import {
  outerCorrelations,
  gatheredKey,
  isTested,
  lookupFor,
  lookupKey,
  type Correlation,
  type ItemsBefore,
} from './correlation';
import { keepsEachRow, withFirstRows } from './first-rows';
import { canStandIn, driversOf, gatherJoin, gatherLeaf, hasOnlyColumnReferences, termsWithin } from './gather-source';
import { Gathered } from './gathered';
import { selectSql, type Generator } from './generate';
import { regroup, type JoinGroup } from './join-groups';
import { localConditions } from './local-gather';
import type { PendingGather } from './pending-gather';
import { perKey } from './per-key';
import { refusal } from './refusal';
import { Columns, isGroupable, laterClauses, nameOf } from './select-list';
import { earlyConditions, filterTypeOf, impliedByOr, plainColumnsOf } from './source-filters';
import { GroupSplitter } from './split-groups';
import { twinSubqueries } from './twin-subqueries';
import { withoutUnreadCtes } from './unread-ctes';
import { wholeSelect, type WholeSelect } from './whole-select';

/** How much the shards are given: all that they can do, all but partial aggregates, or only reading tables. */
export type Depth = 'aggregates' | 'rows' | 'tables';

/** Where a FROM item stands in its level. */
interface Place {
  readonly conditions: ReadonlyMap<Source, Node[]>;
  /** False if a join above needs the item's columns under their own names. */
  readonly mayMove: boolean;
  readonly before: ItemsBefore | undefined;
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
    /** Which FROM items without sharded tables to gather as well. */
    private readonly mayGather: (local: Source) => boolean = () => false,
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
      const split = whole ? this.afterWhole(query, whole) : (this.afterEachKey(query) ?? this.afterJoin(query));
      if (split) return split;
    }
    return this.afterItems(query);
  }

  /** Gathers the FROM items one by one, or in the groups that lie together. */
  private afterItems(query: Query): SelectStmt {
    const { footprint } = this.generator;
    const regrouped = this.depth !== 'tables' && this.columns.selectList(query) ? regroup(footprint, query) : undefined;
    const { items = query.from, conditions = conjuncts(query.where), groups = [] } = regrouped ?? {};
    const left = conditions.filter((condition) => !groups.some((group) => group.conditions.includes(condition)));
    const early = earlyConditions(query);
    const unmoved = this.gatheredTerms.size;
    const fromClause = items.flatMap((item, at): Node[] => {
      const group = groups.find((one) => one.items.includes(item));
      if (group && item !== group.items[0]) return [];
      const before = { sources: items.slice(0, at), conditions };
      if (group) this.gatherGroup(query, group, left);
      else this.source(query, item, { conditions: early, mayMove: true, before });
      return [item.node];
    });
    const clauses = withoutUnreadCtes(footprint.bound, query);
    const rest = regrouped ? { ...clauses, fromClause, whereClause: combine('AND_EXPR', left) } : clauses;
    return this.finishLevel(query, rest, this.gatheredTerms.size > unmoved);
  }

  private gatherGroup(query: Query, { items, drivers, conditions, terms }: JoinGroup, left: readonly Node[]): void {
    const gathered = this.nextGathered();
    const onShards = (node: Node): Node | undefined =>
      this.termsOf(node)?.every((term) => terms.has(term)) ? node : undefined;
    const rows = select({
      targetList: gathered.targets,
      fromClause: items.map(({ node }) => node),
      whereClause: combine('AND_EXPR', [...conditions, ...impliedByOr(left, onShards)]),
    });
    this.gathers.push({ gathered, drivers, select: rows, needed: this.neededOf(query), reduces: false });
    for (const term of terms) this.gatheredTerms.set(term, gathered);
    this.lookUp(gathered, outerCorrelations(this.generator.footprint.bound, query, left, terms), (key) =>
      this.gatherColumn(gathered, key),
    );
    this.standIns.set((items[0] as Source).node, gathered.table());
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
    if (holder) return holder.column(term ? holder.addCopy(node, term) : holder.add(node));
    // A subquery that stands in for a table is in no schema.
    const fields = node.ColumnRef.fields ?? [];
    const table = fields.length > 2 ? strings(fields.slice(-3, -1)).join('.') : '';
    return this.replacedTables.has(table) ? { ColumnRef: { fields: fields.slice(-2) } } : undefined;
  }

  private nextGathered(): Gathered {
    return new Gathered(`pgyard_rows_${this.gathers.length + 1}`);
  }

  private neededOf(part: Source | Query): readonly Fact[] {
    return this.generator.footprint.constraints.needed.get(part) ?? [];
  }

  /** Has the finishing server find a gather's rows by the outer row's values. `add` gathers an expression. */
  private lookUp(
    gathered: Gathered,
    correlations: readonly Correlation[],
    add: (key: Node) => number | undefined,
  ): void {
    const column =
      correlations.length > 0
        ? add(gatheredKey(correlations.map(({ inner, type }) => ({ value: inner, type }))))
        : undefined;
    if (column === undefined) return;
    const key = lookupKey(correlations.map(({ outer, type }) => ({ value: this.copy(outer), type })));
    gathered.lookup = { column, key };
  }

  /** Only if the values of its outer column are gathered before it. */
  private afterEachKey(query: Query): SelectStmt | undefined {
    const { bound } = this.generator.footprint;
    const each = this.depth === 'aggregates' && !isTested(bound, query) ? perKey(this.generator, query) : undefined;
    const term = each && termOf(bound, each.correlation.outer);
    if (!term) return undefined;
    const gathered = this.nextGathered();
    this.lookUp(gathered, [each.correlation], () => query.outputs.length + each.whole.hidden);
    const equals = equalTerms([term], this.neededOf(query));
    for (const { gathered: outer } of this.gathers) {
      const column = outer.columnAmong(equals);
      if (column === undefined) continue;
      const semiJoins = [{ gather: outer.name, column, owners: each.owners, isOptional: false }];
      return this.afterWhole(query, { ...each.whole, semiJoins }, gathered);
    }
    return undefined;
  }

  private afterWhole(query: Query, whole: WholeSelect, gathered = this.nextGathered()): SelectStmt {
    const reduces = isGrouped(query) || isLimited(query) || !!query.select.distinctClause;
    const selected = query.kind === 'select' ? this.columns.selectList(query) : undefined;
    for (const [index, { term }] of query.outputs.entries())
      if (term) gathered.copies.set(index, { term, value: selected?.[index]?.value });
    const needsOneRow = isTested(this.generator.footprint.bound, query) && !isLimited(query);
    const rows: SelectStmt = needsOneRow
      ? { ...whole.select, limitCount: integer(1), limitOption: 'LIMIT_OPTION_COUNT' }
      : whole.select;
    this.gathers.push({ ...whole, select: rows, gathered, reduces, needed: this.neededOf(query) });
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
    if (query.kind !== 'select' || !selected || !hasOnlyColumnReferences(footprint, query, [])) return undefined;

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

    const needed = this.neededOf(query);
    const own = new Set(query.from.flatMap((source) => [...termsWithin(source)]));
    const correlations = outerCorrelations(bound, query, left, own);

    if ((complete || correlations.length > 0) && isGrouped(query) && this.depth === 'aggregates') {
      const gathered = this.nextGathered();
      const groups = new GroupSplitter(footprint, this.columns, query, drivers, gathered).split(selected, left);
      if (groups) {
        const { requiredTypes } = gathered;
        const partial = { ...groups.partial, ...shardRows };
        this.gathers.push({ gathered, drivers, requiredTypes, needed, select: partial, reduces: true });
        this.lookUp(gathered, correlations, (key) => this.gatherColumn(gathered, key));
        const final = { ...groups.final, withClause: undefined, fromClause: undefined };
        return { ...this.copy(final), fromClause: [gathered.table()] };
      }
    }
    const gathered = this.nextGathered();
    const rows = select({ ...shardRows, targetList: gathered.targets });
    const part: PendingGather = { gathered, drivers, needed, select: rows, reduces: false };
    const sortBy = (node: Node): number | undefined =>
      this.termsOf(node)?.every((term) => own.has(term)) ? this.gatherColumn(gathered, node) : undefined;
    this.gathers.push(complete ? withFirstRows(this.generator, query, selected, part, sortBy) : part);
    for (const term of own) this.gatheredTerms.set(term, gathered);
    this.gatheredRows.set(query, gathered);
    this.lookUp(gathered, correlations, (key) => this.gatherColumn(gathered, key));
    if (gathered.lookup && isTested(bound, query) && onlyFilters(query)) {
      const whereClause = this.copy(rest.whereClause);
      // To EXISTS a second row with the same values says nothing.
      const keys = [...gathered.copies.values()].filter(({ term }) => filterTypeOf(term));
      if (keys.length === gathered.targets.length && survey(bound, left).volatileCalls.length === 0)
        rows.distinctClause = [{} as Node];
      return select({ fromClause: [gathered.table()], whereClause });
    }
    return { ...this.finishLevel(query, rest, true), fromClause: [gathered.table()] };
  }

  /** Those of an expression that any shard can work out. It may be a column that was spelt out for a `*`. */
  private termsOf(expression: Node): Term[] | undefined {
    const term = this.columns.termOf(expression);
    return term ? [term] : plainColumnsOf(this.generator.footprint.bound, expression);
  }

  private gatherColumn(gathered: Gathered, expression: Node): number {
    const term = this.columns.termOf(expression);
    return term ? gathered.addCopy(expression, term) : gathered.add(expression);
  }

  private source(query: Query, source: Source, place: Place): void {
    const { footprint } = this.generator;
    const isSharded = survey(footprint.bound, source.node).scans.length > 0;
    const movable =
      source.kind === 'join'
        ? place.mayMove && this.depth !== 'tables' && this.canMoveJoin(query, source)
        : canStandIn(source) && (source.kind === 'relation' || this.depth !== 'tables');
    const drivers = isSharded
      ? movable
        ? driversOf(footprint, source, query)
        : undefined
      : this.mayGather(source)
        ? []
        : undefined;
    if (source.kind === 'relation' && (isSharded || drivers)) this.relation(source, drivers);
    if (drivers) return this.gatherSource(query, source, drivers, place);
    if (source.kind !== 'join') return;
    const { alias, usingClause, isNatural, jointype, quals } = source.join;
    const sides = { ...place, mayMove: place.mayMove && !alias && !usingClause && !isNatural, before: undefined };
    const seesLeft = jointype === 'JOIN_INNER' || jointype === 'JOIN_LEFT';
    this.source(query, source.left, sides);
    this.source(
      query,
      source.right,
      seesLeft ? { ...sides, before: { sources: [source.left], conditions: conjuncts(quals) } } : sides,
    );
  }

  private gatherSource(query: Query, source: Source, drivers: Drivers, { conditions, before }: Place): void {
    const { footprint } = this.generator;
    const { bound } = footprint;
    const gathered = this.nextGathered();
    const early = conditions.get(source) ?? [];
    const { standIn, onShards, applied, ...rows } =
      source.kind === 'join'
        ? gatherJoin(footprint, source, early, gathered)
        : gatherLeaf(footprint, source, early, gathered);
    const local = drivers.length === 0 ? source : undefined;
    const nested = local && query.from.includes(source) ? localConditions(footprint, source, early) : [];
    const filters = [...rows.filters, ...nested];
    const select = {
      ...rows.select,
      whereClause: combine('AND_EXPR', [...conjuncts(rows.select.whereClause), ...nested]),
    };
    const own = termsWithin(source);
    const gather = (node: Node): number | undefined => {
      const term = this.columns.termOf(node);
      const value = onShards(node);
      return (
        (term && gathered.columnAmong(new Set([term]))) ??
        (value && (term ? gathered.addCopy(value, term) : gathered.add(value)))
      );
    };
    const part: PendingGather = {
      gathered,
      drivers,
      select,
      applied,
      local,
      needed: this.neededOf(source),
      reduces: false,
    };
    this.gathers.push(
      keepsEachRow(bound, query, source, filters)
        ? withFirstRows(this.generator, query, this.columns.selectList(query), part, gather)
        : part,
    );
    // Testing them again would only make the finishing server expect fewer rows than it has.
    for (const filter of filters) this.standIns.set(filter, { A_Const: { boolval: { boolval: true } } });
    if (source.kind === 'join') for (const term of own) this.gatheredTerms.set(term, gathered);

    const { correlations, isLateral } = lookupFor(bound, query, source, early, before);
    this.lookUp(gathered, correlations, gather);
    this.standIns.set(source.node, standIn(isLateral));
  }

  private canMoveJoin(query: Query, source: Source & { kind: 'join' }): boolean {
    const { quals, usingClause } = source.join;
    return (
      !!(quals ?? usingClause) &&
      !!this.columns.selectList(query) &&
      hasOnlyColumnReferences(this.generator.footprint, query, leavesOf(source))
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
    // FROM comes first, since a subquery elsewhere may be fetched by the values of its gathers.
    const { withClause, fromClause, ...later } = clauses;
    return this.copy({
      ...{ withClause, fromClause, ...later },
      targetList: ((moved || tables.length > 0) && spelt) || clauses.targetList,
      groupClause: clauses.groupClause && [...clauses.groupClause, ...extraGroups],
    });
  }
}

/** Whether it gives one row for each that passes WHERE, and computes nothing. */
function onlyFilters(query: Query): boolean {
  const isPlain = resTargets(query.select.targetList).every(
    ({ val }) => val && ('ColumnRef' in val || 'A_Const' in val),
  );
  return isPlain && !isGrouped(query) && !isLimited(query);
}

function anyValue(value: Node): Node {
  return {
    A_Indirection: { arg: callBuiltIn('array_agg', value), indirection: [{ A_Indices: { uidx: integer(1) } }] },
  };
}
