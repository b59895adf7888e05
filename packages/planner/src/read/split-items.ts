import type { Node, SelectStmt } from 'libpg-query';
import { leavesOf, type Query, type RelationSource, type Source } from '../bind/bound';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { column, combine, conjuncts, integer, select, subquery, target, visit } from '../sql/tree';
import { lookupFor, outerCorrelations, type ItemsBefore } from './correlation';
import { keepsEachRow, withFirstRows } from './first-rows';
import { canStandIn, driversOf, gatherJoin, gatherLeaf, hasOnlyColumnReferences, termsWithin } from './gather-source';
import { selectSql } from './generate';
import { markCycle } from './join-cycles';
import { regroup, type JoinGroup } from './join-groups';
import { localConditions } from './local-gather';
import type { PendingGather } from './pending-gather';
import { refusal } from './refusal';
import { nameOf } from './select-list';
import { earlyConditions, impliedByOr } from './source-filters';
import { withoutUnreadCtes } from './unread-ctes';

import type { Depth, SplitState } from './split-state';

/** Where a FROM item stands in its level. */
interface Place {
  readonly conditions: ReadonlyMap<Source, Node[]>;
  /** False if a join above needs the item's columns under their own names. */
  readonly mayMove: boolean;
  readonly before: ItemsBefore | undefined;
}

/** Gathers the FROM items of a level one by one, or in the groups that lie together. */
export class ItemSplitter {
  constructor(
    private readonly state: SplitState,
    private readonly depth: Depth,
    /** Which FROM items without sharded tables to gather as well. */
    private readonly mayGather: (local: Source) => boolean,
  ) {}

  /** Gives the level with what is left of its FROM and WHERE. `moved` if some of its columns now have other names. */
  split(query: Query): { clauses: SelectStmt; moved: boolean } {
    const { footprint } = this.state.generator;
    const regrouped =
      this.depth !== 'tables' && this.state.columns.selectList(query) ? regroup(footprint, query) : undefined;
    const { items = query.from, conditions = conjuncts(query.where), groups = [] } = regrouped ?? {};
    const left = conditions.filter((condition) => !groups.some((group) => group.conditions.includes(condition)));
    const early = earlyConditions(query);
    const unmoved = this.state.gatheredTerms.size;
    const firstGather = this.state.gathers.length;
    const fromClause = items.flatMap((item, at): Node[] => {
      const group = groups.find((one) => one.items.includes(item));
      if (group && item !== group.items[0]) return [];
      const before = { sources: items.slice(0, at), conditions };
      if (group) this.gatherGroup(query, group, left);
      else this.source(query, item, { conditions: early, mayMove: true, before });
      return [item.node];
    });
    const gathers = this.state.gathers.slice(firstGather).map(({ gathered }) => gathered);
    this.state.joins.push(...markCycle(this.state, gathers, items, left));
    const clauses = withoutUnreadCtes(footprint.bound, query);
    const rest = regrouped ? { ...clauses, fromClause, whereClause: combine('AND_EXPR', left) } : clauses;
    return { clauses: rest, moved: this.state.gatheredTerms.size > unmoved };
  }

  private gatherGroup(query: Query, { items, drivers, conditions, terms }: JoinGroup, left: readonly Node[]): void {
    const gathered = this.state.nextGathered();
    const onShards = (node: Node): Node | undefined =>
      this.state.termsOf(node)?.every((term) => terms.has(term)) ? node : undefined;
    const rows = select({
      targetList: gathered.targets,
      fromClause: items.map(({ node }) => node),
      whereClause: combine('AND_EXPR', [...conditions, ...impliedByOr(left, onShards)]),
    });
    this.state.gathers.push({ gathered, drivers, select: rows, needed: this.state.neededOf(query), reduces: false });
    for (const term of terms) this.state.gatheredTerms.set(term, gathered);
    this.state.lookUp(gathered, outerCorrelations(this.state.generator.footprint.bound, query, left, terms), (key) =>
      this.state.gatherColumn(gathered, key),
    );
    this.state.standIns.set((items[0] as Source).node, gathered.table());
  }

  private source(query: Query, source: Source, place: Place): void {
    const { footprint } = this.state.generator;
    const isSharded = survey(footprint.bound, source.node).scans.length > 0;
    const drivers = this.driversFor(query, source, place, isSharded);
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

  /** Undefined if the item is not gathered whole. None if the finishing server gathers it. */
  private driversFor(query: Query, source: Source, { mayMove }: Place, isSharded: boolean): Drivers | undefined {
    if (!isSharded) return this.mayGather(source) ? [] : undefined;
    if (source.kind !== 'relation' && this.depth === 'tables') return undefined;
    const movable = source.kind === 'join' ? mayMove && this.canMoveJoin(query, source) : canStandIn(source);
    return movable ? driversOf(this.state.generator.footprint, source, query) : undefined;
  }

  private gatherSource(query: Query, source: Source, drivers: Drivers, { conditions, before }: Place): void {
    const { footprint } = this.state.generator;
    const { bound } = footprint;
    const gathered = this.state.nextGathered();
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
      const term = this.state.columns.termOf(node);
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
      needed: this.state.neededOf(source),
      reduces: false,
    };
    this.state.gathers.push(
      keepsEachRow(bound, query, source, filters)
        ? withFirstRows(this.state.generator, query, this.state.columns.selectList(query), part, gather)
        : part,
    );
    // Testing them again would only make the finishing server expect fewer rows than it has.
    for (const filter of filters) this.state.standIns.set(filter, { A_Const: { boolval: { boolval: true } } });
    if (source.kind === 'join') for (const term of own) this.state.gatheredTerms.set(term, gathered);

    const { correlations, isLateral } = lookupFor(bound, query, source, early, before);
    this.state.lookUp(gathered, correlations, gather);
    this.state.standIns.set(source.node, standIn(isLateral));
  }

  private canMoveJoin(query: Query, source: Source & { kind: 'join' }): boolean {
    const { quals, usingClause } = source.join;
    return (
      !!(quals ?? usingClause) &&
      !!this.state.columns.selectList(query) &&
      hasOnlyColumnReferences(this.state.generator.footprint, query, leavesOf(source))
    );
  }

  /** Checks that a table or view can be replaced, and takes a view apart if shards cannot work it out alone. */
  private relation(source: RelationSource, drivers: Drivers | undefined): void {
    const { bound } = this.state.generator.footprint;
    const { range, relation, view } = source;
    const name = `"${range.relname}"`;
    if (source.irreplaceable)
      throw refusal('irreplaceable', `it cannot use a copy of ${name}: ${source.irreplaceable}`);
    if (!range.alias) this.state.replacedTables.add(`${relation?.schema}.${range.relname}`);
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
    this.state.rightsChecks.push(selectSql(check));
    const names = source.columns.map((entry) => entry.name);
    this.state.standIns.set(source.node, subquery({ SelectStmt: this.state.level(view) }, nameOf(source) ?? '', names));
  }
}
