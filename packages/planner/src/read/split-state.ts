import type { Node, SelectStmt } from 'libpg-query';
import { type Query, type Source, type Term } from '../bind/bound';
import type { GatherJoin } from '../plan/read-plan';
import { type Fact } from '../prune/facts';
import { strings } from '../sql/names';
import { rewrite } from '../sql/tree';
import { gatheredKey, lookupKey, type Correlation } from './correlation';
import { Gathered } from './gathered';
import { type Generator } from './generate';
import type { PendingGather } from './pending-gather';
import { Columns } from './select-list';
import { plainColumnsOf } from './source-filters';

/** How much the shards are given: all that they can do, all but partial aggregates, or only reading tables. */
export type Depth = 'aggregates' | 'rows' | 'tables';

/** The gathers of one split so far, and what stands for their rows in the finishing statement. */
export class SplitState {
  readonly gathers: PendingGather[] = [];
  readonly rightsChecks: string[] = [];
  readonly joins: GatherJoin[] = [];
  readonly columns: Columns;
  /** FROM items and references, and what stands for them in the finishing statement. */
  readonly standIns = new Map<Node, Node>();
  readonly gatheredTerms = new Map<Term, Gathered>();
  readonly gatheredRows = new Map<Query, Gathered>();
  readonly replacedTables = new Set<string>();

  constructor(
    readonly generator: Generator,
    /** Rewrites a level. */
    readonly level: (query: Query) => SelectStmt,
  ) {
    this.columns = new Columns(generator.footprint.bound);
  }

  /** A copy of part of the finishing statement, with gathered rows in place of all that shards hold. */
  copy<T>(tree: T): T {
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

  nextGathered(): Gathered {
    return new Gathered(`pgyard_rows_${this.gathers.length + 1}`);
  }

  neededOf(part: Source | Query): readonly Fact[] {
    return this.generator.footprint.constraints.needed.get(part) ?? [];
  }

  /** Has the finishing server find a gather's rows by the outer row's values. `add` gathers an expression. */
  lookUp(gathered: Gathered, correlations: readonly Correlation[], add: (key: Node) => number | undefined): void {
    const column =
      correlations.length > 0
        ? add(gatheredKey(correlations.map(({ inner, type }) => ({ value: inner, type }))))
        : undefined;
    if (column === undefined) return;
    const key = lookupKey(correlations.map(({ outer, type }) => ({ value: this.copy(outer), type })));
    gathered.lookup = { column, key };
  }

  /** Those of an expression that any shard can work out. It may be a column that was spelt out for a `*`. */
  termsOf(expression: Node): Term[] | undefined {
    const term = this.columns.termOf(expression);
    return term ? [term] : plainColumnsOf(this.generator.footprint.bound, expression);
  }

  gatherColumn(gathered: Gathered, expression: Node): number {
    const term = this.columns.termOf(expression);
    return term ? gathered.addCopy(expression, term) : gathered.add(expression);
  }
}
