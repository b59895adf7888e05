import type { Node, SelectStmt } from 'libpg-query';
import { clauseTermOf, isGrouped, isLimited, termOf, type Query, type Source } from '../bind/bound';
import { equalTerms } from '../prune/facts';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { callBuiltIn, combine, conjuncts, integer, resTargets, select, target } from '../sql/tree';
import { isTested, outerCorrelations } from './correlation';
import { firstRowsOf, withFirstRows } from './first-rows';
import { hasOnlyColumnReferences, termsWithin } from './gather-source';
import { type Generator } from './generate';
import type { PendingGather } from './pending-gather';
import { perKey } from './per-key';
import { isGroupable, laterClauses } from './select-list';
import { filterTypeOf } from './source-filters';
import { GroupSplitter } from './split-groups';
import { ItemSplitter } from './split-items';
import { SplitState, type Depth } from './split-state';
import { twinSubqueries } from './twin-subqueries';
import { wholeSelect, type WholeSelect } from './whole-select';

/**
 * Rewrites a statement so that it reads gathered rows in place of sharded tables. Each level gives the shards the
 * largest part that they can do alone; what is left keeps the caller's own structure, for a server to run.
 */
export class Splitter {
  readonly state: SplitState;
  private readonly items: ItemSplitter;
  /** Subqueries that are spelt the same share one rewriting, which is kept under the first of them. */
  private readonly twins = new Map<Query, Query>();
  private readonly rewritten = new Map<Query, SelectStmt>();

  constructor(
    private readonly generator: Generator,
    private readonly depth: Depth,
    mayGather: (local: Source) => boolean = () => false,
  ) {
    this.state = new SplitState(generator, (query) => this.level(query));
    this.items = new ItemSplitter(this.state, depth, mayGather);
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
    const { clauses, moved } = this.items.split(query);
    return this.finishLevel(query, clauses, moved);
  }

  /** Only if the values of its outer column are gathered before it. */
  private afterEachKey(query: Query): SelectStmt | undefined {
    const { bound } = this.generator.footprint;
    const each = this.depth === 'aggregates' && !isTested(bound, query) ? perKey(this.generator, query) : undefined;
    const term = each && termOf(bound, each.correlation.outer);
    if (!term) return undefined;
    const gathered = this.state.nextGathered();
    this.state.lookUp(gathered, [each.correlation], () => query.outputs.length + each.whole.hidden);
    const equals = equalTerms([term], this.state.neededOf(query));
    for (const { gathered: outer } of this.state.gathers) {
      const column = outer.columnAmong(equals);
      if (column === undefined) continue;
      const semiJoins = [{ gather: outer.name, column, owners: each.owners, isOptional: false }];
      return this.afterWhole(query, { ...each.whole, semiJoins }, gathered);
    }
    return undefined;
  }

  private afterWhole(query: Query, whole: WholeSelect, gathered = this.state.nextGathered()): SelectStmt {
    const reduces = isGrouped(query) || isLimited(query) || !!query.select.distinctClause;
    const selected = query.kind === 'select' ? this.state.columns.selectList(query) : undefined;
    for (const [index, { term }] of query.outputs.entries())
      if (term) gathered.copies.set(index, { term, value: selected?.[index]?.value });
    const needsOneRow = isTested(this.generator.footprint.bound, query) && !isLimited(query);
    const rows: SelectStmt = needsOneRow
      ? { ...whole.select, limitCount: integer(1), limitOption: 'LIMIT_OPTION_COUNT' }
      : whole.select;
    const placeOf = (index: number): number => (index < 0 ? query.outputs.length + whole.hidden + index : index);
    const order = whole.order.map(({ sort, column }) => ({ sort, column: placeOf(column) }));
    const first = whole.distinct ? undefined : firstRowsOf(query, order);
    this.state.gathers.push({ ...whole, select: rows, first, gathered, reduces, needed: this.state.neededOf(query) });
    const at = (index: number): Node => gathered.column(placeOf(index));
    // In a set operation, the other side decides the type of a bare literal.
    const literal = (node: Node | undefined): Node | undefined =>
      node && 'A_Const' in node && !query.select.sortClause ? node : undefined;
    return select({
      distinctClause: whole.distinct && (whole.distinct.length > 0 ? whole.distinct.map(at) : [{} as Node]),
      targetList: query.outputs.map(({ name, expression }, index) => target(literal(expression) ?? at(index), name)),
      fromClause: [gathered.table()],
      sortClause:
        query.select.sortClause && whole.order.map(({ sort, column }) => ({ SortBy: { ...sort, node: at(column) } })),
      ...this.state.copy({ limitCount: query.select.limitCount, limitOffset: query.select.limitOffset }),
      limitOption: query.select.limitOption,
    });
  }

  /** Gives the shards all of FROM and what they can test of WHERE, and partial aggregates if that is all of it. */
  private afterJoin(query: Query): SelectStmt | undefined {
    const { footprint } = this.generator;
    const { bound, locality } = footprint;
    const { withClause, fromClause } = query.select;
    const selected = this.state.columns.selectList(query);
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

    const needed = this.state.neededOf(query);
    const own = new Set(query.from.flatMap((source) => [...termsWithin(source)]));
    const correlations = outerCorrelations(bound, query, left, own);

    if ((complete || correlations.length > 0) && isGrouped(query) && this.depth === 'aggregates') {
      const gathered = this.state.nextGathered();
      const groups = new GroupSplitter(footprint, this.state.columns, query, drivers, gathered).split(selected, left);
      if (groups) {
        const { requiredTypes } = gathered;
        const partial = { ...groups.partial, ...shardRows };
        this.state.gathers.push({ gathered, drivers, requiredTypes, needed, select: partial, reduces: true });
        this.state.lookUp(gathered, correlations, (key) => this.state.gatherColumn(gathered, key));
        const final = { ...groups.final, withClause: undefined, fromClause: undefined };
        return { ...this.state.copy(final), fromClause: [gathered.table()] };
      }
    }
    const gathered = this.state.nextGathered();
    const rows = select({ ...shardRows, targetList: gathered.targets });
    const part: PendingGather = { gathered, drivers, needed, select: rows, reduces: false };
    const sortBy = (node: Node): number | undefined =>
      this.state.termsOf(node)?.every((term) => own.has(term)) ? this.state.gatherColumn(gathered, node) : undefined;
    this.state.gathers.push(complete ? withFirstRows(this.generator, query, selected, part, sortBy) : part);
    for (const term of own) this.state.gatheredTerms.set(term, gathered);
    this.state.gatheredRows.set(query, gathered);
    this.state.lookUp(gathered, correlations, (key) => this.state.gatherColumn(gathered, key));
    if (gathered.lookup && isTested(bound, query) && onlyFilters(query)) {
      const whereClause = this.state.copy(rest.whereClause);
      // To EXISTS a second row with the same values says nothing.
      const keys = [...gathered.copies.values()].filter(({ term }) => filterTypeOf(term));
      if (keys.length === gathered.targets.length && survey(bound, left).volatileCalls.length === 0)
        rows.distinctClause = [{} as Node];
      return select({ fromClause: [gathered.table()], whereClause });
    }
    return { ...this.finishLevel(query, rest, true), fromClause: [gathered.table()] };
  }

  /** `moved` if some of the level's columns now have other names. */
  private finishLevel(query: Query, clauses: SelectStmt, moved: boolean): SelectStmt {
    const { bound } = this.generator.footprint;
    const selected = query.kind === 'select' ? this.state.columns.selectList(query) : undefined;
    const spelt = selected?.map(({ name, value }) => target(value, name));

    // GROUP BY a primary key lets a level use the table's other columns, but gathered rows have no primary key.
    const tables = this.state.columns.determinedTables(query);
    const grouped = new Set(query.groups.map((node) => clauseTermOf(bound, query, node)));
    const uses = tables.length > 0 ? [spelt ?? clauses.targetList, laterClauses(query)] : [];
    const extraGroups: Node[] = [];
    for (const node of this.state.columns.outsideAggregates(query, uses)) {
      const term = this.state.columns.termOf(node);
      if (!this.state.columns.isOf(node, tables) || (term && grouped.has(term))) continue;
      if (term && isGroupable(term)) {
        grouped.add(term);
        extraGroups.push(this.state.columns.qualified(query, term) ?? node);
      } else this.state.standIns.set(node, anyValue(this.state.copy(node)));
    }
    // FROM comes first, since a subquery elsewhere may be fetched by the values of its gathers.
    const { withClause, fromClause, ...later } = clauses;
    return this.state.copy({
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
