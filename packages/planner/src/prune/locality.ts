import type { Node } from 'libpg-query';
import {
  clauseTermOf,
  colocated,
  distinctOn,
  innerQuery,
  isGrouped,
  isLimited,
  termOf,
  type Bound,
  type Query,
  type Scan,
  type Source,
} from '../bind/bound';
import { dottedName } from '../sql/names';
import { visit } from '../sql/tree';
import { joinFacts, partitionOf, type Constraints } from './constrain';
import { equalTerms } from './facts';
import { survey, type Survey } from './survey';

/**
 * Scans that split a result: cut them down to one shard's rows, for each shard in turn, and the results add up to the
 * whole. There is one, except under UNION and FULL JOIN.
 */
export type Drivers = readonly Scan[];

/** How much of a level is asked about: its joined rows, its select list too, also DISTINCT, or also LIMIT. */
export type Stage = 'from' | 'outputs' | 'distinct' | 'all';

const MAX_CANDIDATES = 16;
const ORDER_FREE_AGGREGATES = new Set(['count', 'sum', 'avg', 'min', 'max', 'bool_and', 'bool_or', 'every']);

/**
 * Decides what shards can answer on their own. That takes drivers, and that every other scan needs only rows whose key
 * equals a key on the same shard, or that a foreign key joins to a row there.
 */
export class Locality {
  constructor(
    private readonly bound: Bound,
    private readonly constraints: Constraints,
  ) {}

  /** The first of the candidates with which each shard can run `part` alone. `level` works on the drivers' own rows. */
  choose(candidates: readonly Drivers[], part: Survey, level?: Query): Drivers | undefined {
    if (part.home !== undefined || !this.isSameOnEachShard(part, level)) return undefined;
    return candidates.find(
      (drivers) => drivers.every((driver) => part.scans.includes(driver)) && this.covers(drivers, part.scans),
    );
  }

  covers(drivers: Drivers, scans: readonly Scan[]): boolean {
    const covered = new Set(drivers);
    for (let size = 0; size < covered.size;) {
      size = covered.size;
      for (const scan of scans) {
        const { peers = [], neighbours = [] } = this.constraints.scans.get(scan) ?? {};
        const anchored =
          peers.some(
            ({ origins }) => origins.length > 0 && origins.every((o) => covered.has(o) && colocated(o, scan)),
          ) || neighbours.some((other) => covered.has(other));
        if (anchored) covered.add(scan);
      }
    }
    return scans.every((scan) => covered.has(scan));
  }

  /** `inOrder` if what reads the level's rows can tell their order, which shards would lose. */
  ofQuery(query: Query, stage: Stage, inOrder = true): Drivers[] {
    if (stage === 'all' && (isLimited(query) || (inOrder && query.select.sortClause))) return [];
    const below = needsInputOrder(query, stage, inOrder);
    const [left, right] = query.branches;
    if (left && !right) return this.ofQuery(left, 'all');
    if (left && right) {
      const both = pairs(this.ofQuery(left, 'all', below), this.ofQuery(right, 'all', below));
      const { op, all } = query.select;
      if (op === 'SETOP_UNION' && (all || stage === 'outputs')) return both;
      return both.filter((drivers) => query.outputs.some(({ origins }) => identifies(origins, drivers)));
    }
    const candidates = query.from.flatMap((source) => this.ofSource(source, below));
    return stage === 'from' ? candidates : candidates.filter((drivers) => this.keepsApart(query, drivers, stage));
  }

  /** For one FROM item of `level`, whose other work is done elsewhere. */
  ofItem(level: Query, source: Source): Drivers[] {
    return this.ofSource(source, needsInputOrder(level, 'from', true));
  }

  private ofSource(source: Source, inOrder: boolean): Drivers[] {
    const inner = innerQuery(source);
    if (inner) return this.ofQuery(inner, 'all', inOrder);
    if (source.kind === 'relation') return source.scan ? [[source.scan]] : [];
    if (source.kind !== 'join') return [];
    const [left, right] = [this.ofSource(source.left, inOrder), this.ofSource(source.right, inOrder)];
    const { jointype } = source.join;
    if (jointype === 'JOIN_INNER') return [...left, ...right];
    if (jointype !== 'JOIN_FULL') return jointype === 'JOIN_LEFT' ? left : right;

    const facts = joinFacts(this.bound, source);
    const terms = facts.flatMap((fact) => (fact.kind === 'equal' ? [fact.left, fact.right] : []));
    const matchOnKeys = (ours: Drivers, theirs: Drivers): boolean =>
      terms.some(
        (term) =>
          comesFrom(term.origins, ours) &&
          [...equalTerms([term], facts)].some(({ origins }) => comesFrom(origins, theirs)),
      );
    return pairs(left, right, matchOnKeys).filter(allColocated);
  }

  /** Whether no group, window or set of duplicates has rows from two shards. */
  private keepsApart(query: Query, drivers: Drivers, stage: Stage): boolean {
    const inClause = (node: Node): boolean => identifies(clauseTermOf(this.bound, query, node)?.origins, drivers);
    const inWindow = (node: Node): boolean => identifies(termOf(this.bound, node)?.origins, drivers);
    if (isGrouped(query) && (query.groupingSets || !query.groups.some(inClause))) return false;
    if (!query.windows.every((window) => partitionOf(query, window).some(inWindow))) return false;
    if (stage === 'outputs' || !query.select.distinctClause) return true;
    const on = distinctOn(query);
    return on.length > 0 ? on.some(inClause) : query.outputs.some(({ origins }) => identifies(origins, drivers));
  }

  /** What one server works out once must not come out differently on each shard. */
  private isSameOnEachShard(part: Survey, level: Query | undefined): boolean {
    const perRow = new Set<Node>();
    visit(part.volatileCalls.length > 0 && level?.body, (node) => {
      if (node !== level?.body && this.bound.queries.has(node)) return false;
      if ('RangeFunction' in node || 'RangeTableSample' in node) return false;
      perRow.add(node);
      return true;
    });
    if (!part.volatileCalls.every((call) => perRow.has(call))) return false;
    return [...part.queries].every((query) => {
      if (query === level || !dependsOnRowOrder(query)) return true;
      const inner = survey(this.bound, query.body);
      return (
        inner.scans.length > 0 ||
        inner.outerReferences.length > 0 ||
        inner.relations.length + inner.outerCtes.length === 0
      );
    });
  }
}

/**
 * SQL does not promise that the ORDER BY of a subquery reaches the level that reads it, but on one server it does, and
 * `array_agg(x) FROM (… ORDER BY …)` relies on that. Past 'from', each group and window lies on one shard and keeps it.
 */
function needsInputOrder(query: Query, stage: Stage, inOrder: boolean): boolean {
  if (query.kind === 'write') return false;
  if (isGrouped(query)) return stage === 'from' && !query.aggregates.every(isOrderFree);
  const picks = query.windows.length > 0 || distinctOn(query).length > 0;
  return (picks && stage !== 'all') || (inOrder && !query.select.sortClause);
}

/** Copies of a reference table hold the same rows, but not in the same order. */
function dependsOnRowOrder(query: Query): boolean {
  return (
    isLimited(query) || query.windows.length > 0 || distinctOn(query).length > 0 || !query.aggregates.every(isOrderFree)
  );
}

function isOrderFree(aggregate: Node): boolean {
  return 'FuncCall' in aggregate && ORDER_FREE_AGGREGATES.has(dottedName(aggregate.FuncCall.funcname).name);
}

/** Whether a column with these origins is never NULL and tells which shard its row came from. */
export function identifies(origins: readonly Scan[] | undefined, drivers: Drivers): boolean {
  return !!origins && comesFrom(origins, drivers) && comesFrom(drivers, origins) && allColocated(drivers);
}

function comesFrom(origins: readonly Scan[], scans: readonly Scan[]): boolean {
  return origins.length > 0 && origins.every((origin) => scans.includes(origin));
}

function allColocated(scans: readonly Scan[]): boolean {
  return scans.every((scan) => colocated(scan, scans[0] ?? scan));
}

function pairs(
  left: readonly Drivers[],
  right: readonly Drivers[],
  fit: (ours: Drivers, theirs: Drivers) => boolean = () => true,
): Drivers[] {
  return left
    .flatMap((ours) => right.filter((theirs) => fit(ours, theirs)).map((theirs) => [...ours, ...theirs]))
    .slice(0, MAX_CANDIDATES);
}
