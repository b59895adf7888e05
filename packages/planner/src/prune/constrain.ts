import type { Node, SubLink, WindowDef } from 'libpg-query';
import {
  clauseTermOf,
  colocated,
  distinctOn,
  innerQuery,
  isGrouped,
  isInlined,
  isLimited,
  termOf,
  type Bound,
  type JoinSource,
  type Query,
  type RelationSource,
  type Scan,
  type Source,
  type Term,
} from '../bind/bound';
import { conjuncts, listItems, nameList, unwrapAll, visit } from '../sql/tree';
import {
  builtInOperator,
  equal,
  equalTerms,
  factsOf,
  keysOf,
  operands,
  operandTerm,
  within,
  type Fact,
  type KeySet,
} from './facts';
import { Neighbours } from './neighbours';

/** Leaving out the rows of a scan that do not meet this cannot change the statement's outcome. */
export interface Constraint {
  readonly keys: KeySet | undefined;
  /** Columns that the key equals. */
  readonly peers: readonly Term[];
  /** Scans whose rows a foreign key puts on the same shard. */
  readonly neighbours: readonly Scan[];
  /** `keys` are those of a neighbour. They tell its shards, but its own keys may be others. */
  readonly isIndirect?: boolean;
}

export interface Constraints {
  readonly scans: ReadonlyMap<Scan, Constraint>;
  /** What is true of the rows of a table or view that matter. */
  readonly facts: ReadonlyMap<RelationSource, readonly Fact[]>;
  /** The same for any FROM item, and for the joined rows of a level. */
  readonly needed: ReadonlyMap<Source | Query, readonly Fact[]>;
}

/** Carries conditions down to each table, across joins, subqueries, CTEs and views, as far as they hold. */
export function constrain(bound: Bound): Constraints {
  const walk = new FactWalk(bound);
  walk.query(bound.root, []);
  const scans = new Map<Scan, Constraint>();
  const neighbours = new Neighbours(bound.scans, bound.context.map);
  for (const [{ scan }, facts] of walk.facts) {
    if (!scan?.keyType) continue;
    const { key } = scan;
    scans.set(scan, {
      keys: key && keysOf(key, facts),
      peers: key ? [...equalTerms([key], facts)] : [],
      neighbours: neighbours.of(scan, facts).filter((other) => colocated(other, scan)),
    });
  }
  inheritKeys(scans);
  return { scans, facts: walk.facts, needed: walk.needed };
}

/** The expressions that a window is partitioned by, also where it takes them from a named window. */
export function partitionOf(query: Query, window: WindowDef): Node[] {
  const definitions = unwrapAll(query.select.windowClause, 'WindowDef');
  let current: WindowDef | undefined = window;
  for (let steps = 0; current && !current.partitionClause && steps <= definitions.length; steps++) {
    const name: string | undefined = current === window ? (window.refname ?? window.name) : current.refname;
    current = definitions.find((definition) => definition.name === name);
  }
  return current?.partitionClause ?? [];
}

export function joinFacts(bound: Bound, { join, using }: JoinSource): Fact[] {
  const plain = builtInOperator(bound, nameList('=')) !== undefined;
  return [...factsOf(bound, join.quals), ...(plain ? using.flatMap((pair) => equal(...pair)) : [])];
}

/** In `a LEFT JOIN b ON … LEFT JOIN c ON c.key = b.key`, c needs no keys but those that b is left with. */
function inheritKeys(scans: Map<Scan, Constraint>): void {
  for (let changed = true; changed;) {
    changed = false;
    for (const [scan, own] of scans) {
      if (own.keys) continue;
      const sources = [...own.peers.map(({ origins }) => origins), ...own.neighbours.map((other) => [other])];
      for (const [at, origins] of sources.entries()) {
        const parts = origins.flatMap((origin) => scans.get(origin)?.keys ?? []);
        if (parts.length === 0 || parts.length < origins.length) continue;
        const isIndirect = at >= own.peers.length || origins.some((origin) => scans.get(origin)?.isIndirect);
        if (isIndirect && !origins.every((origin) => colocated(origin, scan))) continue;
        scans.set(scan, { ...own, keys: parts.length > 1 ? { kind: 'union', parts } : parts[0], isIndirect });
        changed = true;
        break;
      }
    }
  }
}

/**
 * `needed` are facts that a row, with the rows that it is combined with, must meet to have any effect. They come from
 * above and from beside a node, never from the node itself: a LIMIT below them would otherwise pick other rows.
 */
class FactWalk {
  readonly facts = new Map<RelationSource, readonly Fact[]>();
  readonly needed = new Map<Source | Query, readonly Fact[]>();
  private readonly known = new Map<Source | Query, readonly Fact[]>();

  constructor(private readonly bound: Bound) {}

  /** `columns` are the terms by which `needed` speaks of the query's outputs. */
  query(query: Query, needed: readonly Fact[], columns: readonly (Term | undefined)[] = []): void {
    for (const cte of query.ctes) if (cte.query && !isInlined(cte)) this.query(cte.query, []);
    const passing = isLimited(query) || query.kind === 'insert' || query.kind === 'write' ? [] : columns;
    // A write takes effect whether or not its rows are read.
    const outer = query.kind === 'insert' || query.kind === 'write' ? [] : needed;
    // A set operation compares in the type and collation that its sides share.
    const shared = passing.map((term, index) => (query.outputs[index]?.keyType ? term : undefined));
    for (const branch of query.branches) this.query(branch, outer, shared);

    const links = query.outputs.flatMap(({ term }, index) =>
      term && this.filtersEarly(query, term) ? equal(passing[index], term) : [],
    );
    const above = [...outer, ...links, ...factsOf(this.bound, query.where)];
    const semiJoins = this.semiJoins(query);
    const ofSemiJoins = (except?: Query): Fact[] =>
      semiJoins.flatMap((semiJoin) =>
        semiJoin.query === except ? [] : this.rowFacts(semiJoin.query, semiJoin.columns),
      );
    const ofFrom = (except?: Source): Fact[] =>
      query.from.flatMap((source) => (source === except ? [] : this.sourceFacts(source)));

    this.needed.set(query, [...above, ...ofSemiJoins(), ...ofFrom()]);
    for (const source of query.from) this.source(query, source, [...above, ...ofSemiJoins(), ...ofFrom(source)]);
    const unfiltered = unfilteredSublinks(query);
    for (const sublink of query.sublinks) {
      if (sublink.join) continue;
      const tested = semiJoins.find((semiJoin) => semiJoin.query === sublink.query)?.columns;
      const filtered = sublink.node.subLinkType !== undefined && !unfiltered.has(sublink.node);
      this.query(sublink.query, filtered ? [...above, ...ofSemiJoins(sublink.query), ...ofFrom()] : outer, tested);
    }
  }

  private source(query: Query, source: Source, needed: readonly Fact[]): void {
    this.needed.set(source, needed);
    const inner = innerQuery(source);
    if (inner) {
      const columns = source.columns.map(({ term }) => term);
      this.query(inner, needed, columns);
    }
    if (source.kind === 'relation') {
      this.facts.set(source, needed);
      for (const policy of source.policies) this.query(policy, needed);
    }
    if (source.kind !== 'join') return;
    const { left, right, join } = source;
    const on = joinFacts(this.bound, source);
    const filtersLeft = join.jointype === 'JOIN_INNER' || join.jointype === 'JOIN_RIGHT';
    const filtersRight = join.jointype === 'JOIN_INNER' || join.jointype === 'JOIN_LEFT';
    this.source(query, left, filtersLeft ? [...needed, ...on, ...this.sourceFacts(right)] : needed);
    this.source(query, right, filtersRight ? [...needed, ...on, ...this.sourceFacts(left)] : needed);
    for (const sublink of query.sublinks) {
      if (sublink.join !== join) continue;
      this.query(sublink.query, [...needed, ...on, ...this.sourceFacts(left), ...this.sourceFacts(right)]);
    }
  }

  /** Whether filtering by this column before grouping, windows and DISTINCT ON is the same as filtering after. */
  private filtersEarly(query: Query, term: Term): boolean {
    const on = distinctOn(query);
    return (
      !query.groupingSets &&
      (!isGrouped(query) || query.groups.some((node) => clauseTermOf(this.bound, query, node) === term)) &&
      (on.length === 0 || on.some((node) => clauseTermOf(this.bound, query, node) === term)) &&
      query.windows.every((window) => partitionOf(query, window).some((node) => termOf(this.bound, node) === term))
    );
  }

  /** The EXISTS and IN subqueries that must find a row for WHERE to pass, with the columns that IN tests. */
  private semiJoins(query: Query): { query: Query; columns: (Term | undefined)[] }[] {
    const required = new Set(conjuncts(query.where).flatMap((node) => ('SubLink' in node ? [node.SubLink] : [])));
    return query.sublinks.flatMap(({ node, query: inner }) => {
      if (!required.has(node)) return [];
      if (node.subLinkType === 'EXISTS_SUBLINK') return [{ query: inner, columns: [] }];
      const operator = builtInOperator(this.bound, node.operName ?? nameList('='));
      if (node.subLinkType !== 'ANY_SUBLINK' || operator !== '=') return [];
      return [{ query: inner, columns: operands(node.testexpr).map((operand) => operandTerm(this.bound, operand)) }];
    });
  }

  /** What is true of every row of a FROM item, whatever its tables hold. */
  private sourceFacts(source: Source): readonly Fact[] {
    return this.remember(source, () => {
      const columns = source.columns.map(({ term }) => term);
      const inner = innerQuery(source);
      if (inner) return this.rowFacts(inner, columns);
      if (source.kind === 'function') return unnestFacts(this.bound, source.node, columns[0]);
      if (source.kind !== 'join') return [];
      const { jointype } = source.join;
      if (jointype === 'JOIN_FULL') return [];
      if (jointype !== 'JOIN_INNER') return this.sourceFacts(jointype === 'JOIN_LEFT' ? source.left : source.right);
      return [...joinFacts(this.bound, source), ...this.sourceFacts(source.left), ...this.sourceFacts(source.right)];
    });
  }

  private rowFacts(query: Query, columns: readonly (Term | undefined)[]): Fact[] {
    if (query.kind === 'values') {
      const rows = (query.select.valuesLists ?? []).map(listItems);
      return query.outputs.flatMap(({ keyType }, index) => {
        const elements = rows.flatMap((row) => row[index] ?? []);
        const node = { A_ArrayExpr: { elements } };
        return keyType === columns[index]?.keyType ? within(this.bound, columns[index], { kind: 'array', node }) : [];
      });
    }
    if (query.kind !== 'select' || givesRowForNone(query)) return [];
    const inner = this.remember(query, () => [
      ...factsOf(this.bound, query.where),
      ...query.from.flatMap((source) => this.sourceFacts(source)),
      ...this.semiJoins(query).flatMap((semiJoin) => this.rowFacts(semiJoin.query, semiJoin.columns)),
    ]);
    const links = query.outputs.flatMap(({ term, keyType, expression }, index) => {
      if (term || !expression || keyType !== columns[index]?.keyType) return equal(columns[index], term);
      return within(this.bound, columns[index], { kind: 'value', node: expression });
    });
    return [...inner, ...links];
  }

  private remember(node: Source | Query, find: () => readonly Fact[]): readonly Fact[] {
    const facts = this.known.get(node) ?? find();
    this.known.set(node, facts);
    return facts;
  }
}

/**
 * The subqueries that count even where no row passes WHERE: in the arguments of a function in FROM, and after an
 * aggregate that gives a row for no input.
 */
function unfilteredSublinks(query: Query): Set<SubLink> {
  const found = new Set<SubLink>();
  if (query.sublinks.length === 0) return found;
  const parts = givesRowForNone(query)
    ? { ...query.select, whereClause: undefined }
    : query.from.map(({ node }) => node);
  visit(parts, (node) => {
    if ('SubLink' in node) found.add(node.SubLink);
  });
  return found;
}

function givesRowForNone(query: Query): boolean {
  return query.groupingSets || (isGrouped(query) && query.groups.length === 0);
}

function unnestFacts(bound: Bound, item: Node, element: Term | undefined): Fact[] {
  const call = 'RangeFunction' in item ? listItems(item.RangeFunction.functions?.[0])[0] : undefined;
  const node = call && 'FuncCall' in call ? call.FuncCall.args?.[0] : undefined;
  return node ? within(bound, element, { kind: 'array', node }) : [];
}
