import type { FuncCall, Node, SelectStmt } from 'libpg-query';
import { outputIndexOf, type Query } from '../bind/bound';
import type { Footprint } from '../prune/footprint';
import { identifies, type Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { dottedName } from '../sql/names';
import { callBuiltIn, combine, contains, integer, rewrite, select, shapeOf, target } from '../sql/tree';
import { groupableColumns } from './correlation';
import type { Gathered } from './gathered';
import { mayFail } from './may-fail';
import { combineAggregate } from './partial-aggregates';
import { isGroupable, type Columns, type Selected } from './select-list';

export interface GroupSplit {
  /** The select list and GROUP BY for the shards. */
  readonly partial: SelectStmt;
  /** All but FROM and WITH. Its subqueries are the caller's, untouched. */
  readonly final: SelectStmt;
}

const hasColumns = (tree: Node): boolean => contains(tree, 'ColumnRef');

/** Splits a grouped level into partial aggregates for the shards and their combination, if each one can be split. */
export class GroupSplitter {
  private readonly groupColumns = new Map<string, number>();
  /** Columns that shards group by, which are more than those of the final GROUP BY. */
  private readonly keys = new Set<number>();
  private readonly dependents: Node[] = [];
  /** Several groups of one shard may end in one final group. */
  private isFiner = false;
  private failed = false;

  constructor(
    private readonly footprint: Footprint,
    private readonly columns: Columns,
    private readonly query: Query,
    private readonly drivers: Drivers,
    private readonly gathered: Gathered,
  ) {}

  /** `left` are the conditions that the shards cannot test. They group by the columns in those as well. */
  split(selected: readonly Selected[], left: readonly Node[]): GroupSplit | undefined {
    const { query, gathered } = this;
    const tested = groupableColumns(this.footprint.bound, query, left);
    if (!tested) return undefined;
    const whereClause = rewrite(combine('AND_EXPR', left), (node) => {
      if (!('ColumnRef' in node)) return undefined;
      return tested.includes(node) ? gathered.column(this.key(node)) : node;
    });
    this.isFiner = left.length > 0 || query.groupingSets;
    for (const item of query.groups) {
      const index = outputIndexOf(this.footprint.bound, item);
      const expression = index === undefined ? item : selected[index]?.value;
      // A constant would also match literals elsewhere, whose types the server has yet to infer.
      if (!expression || !hasColumns(expression)) return undefined;
      this.groupColumns.set(this.shape(expression), this.key(expression));
    }
    const { groupClause, havingClause, windowClause, sortClause, distinctClause } = query.select;
    const rest = this.finish({ groupClause, havingClause, windowClause, sortClause, distinctClause });
    const targetList = selected.map(({ name, value }) => target(this.finish(value), name));
    if (gathered.targets.length === 0) gathered.add(callBuiltIn('count', integer(1)));

    const part = survey(this.footprint.bound, gathered.targets, query);
    if (this.failed || part.queries.size > 1 || part.outerReferences.length > 0 || part.home) return undefined;
    if (left.length > 0 && mayFail(gathered.targets)) return undefined;
    const groups = [...(rest.groupClause ?? []), ...this.dependents];
    return {
      partial: select({
        targetList: gathered.targets,
        groupClause: this.keys.size > 0 ? [...this.keys].map((index) => integer(index + 1)) : undefined,
      }),
      final: { ...query.select, ...rest, targetList, whereClause, groupClause: groups.length > 0 ? groups : undefined },
    };
  }

  private finish<T>(tree: T): T {
    const { bound } = this.footprint;
    return rewrite(tree, (node) => {
      const inner = bound.queries.get(node);
      if (inner) {
        this.failed ||= survey(bound, node).outerReferences.some(({ query }) => query === this.query);
        return node;
      }
      if (this.query.aggregates.includes(node)) return this.aggregate(node) ?? this.fail(node);
      const reference = 'ColumnRef' in node ? bound.references.get(node.ColumnRef) : undefined;
      if (reference && (reference.kind === 'output' || reference.query !== this.query)) return node;
      const index = this.groupColumns.get(this.shape(node));
      if (index !== undefined) return this.gathered.column(index);
      return 'ColumnRef' in node ? (this.dependent(node) ?? this.fail(node)) : undefined;
    });
  }

  /** A column that is not in GROUP BY, but whose table's primary key is. */
  private dependent(node: Node): Node | undefined {
    const term = this.columns.termOf(node);
    const tables = this.columns.determinedTables(this.query);
    if (!term || !isGroupable(term) || !this.columns.isOf(node, tables)) return undefined;
    const index = this.key(node);
    this.groupColumns.set(this.shape(node), index);
    this.dependents.push(this.gathered.column(index));
    return this.gathered.column(index);
  }

  private aggregate(node: Node): Node | undefined {
    if (!('FuncCall' in node)) return undefined;
    const { bound } = this.footprint;
    const call = node.FuncCall;
    const name = dottedName(call.funcname);
    if (!bound.context.schema.routines(name).every(({ builtIn, kind }) => builtIn && kind === 'aggregate')) {
      return undefined;
    }
    // Equal calls of a volatile function are not the same value, and some arguments are sent twice.
    if (survey(bound, node, this.query).volatileCalls.length > 0) return undefined;
    const [first] = call.args ?? [];
    const countsKeys =
      name.name === 'count' && !!first && identifies(this.columns.termOf(first)?.origins, this.drivers);
    // No key is on two shards, but one may be in several of a shard's groups where those are finer than the final ones.
    if (call.agg_distinct && !(countsKeys && this.query.aggregates.length === 1 && !this.isFiner)) {
      return this.distinctAggregate(call);
    }
    return call.agg_order ? undefined : combineAggregate(call, this.gathered, (partial) => this.shape(partial));
  }

  /** Shards group by its arguments as well, and so send each value once. */
  private distinctAggregate(call: FuncCall): Node | undefined {
    const { agg_filter: filter, args = [], agg_order: order } = call;
    // With nothing to group by, a shard would send a row even where it has none.
    if (!args.some(hasColumns) || args.some((arg) => 'NamedArgExpr' in arg || 'RowExpr' in arg)) return undefined;
    const sent = (value: Node): Node => {
      if (!hasColumns(value)) return value;
      // FILTER may be what keeps the argument from failing.
      const guarded = filter && { CaseExpr: { args: [{ CaseWhen: { expr: filter, result: value } }] } };
      return this.gathered.column(this.key(guarded ?? value));
    };
    const sorted = (item: Node): Node =>
      'SortBy' in item && item.SortBy.node ? { SortBy: { ...item.SortBy, node: sent(item.SortBy.node) } } : item;
    return {
      FuncCall: { ...call, args: args.map(sent), agg_order: order?.map(sorted), agg_filter: filter && sent(filter) },
    };
  }

  private key(expression: Node): number {
    const term = this.columns.termOf(expression);
    const index = term
      ? this.gathered.addCopy(expression, term)
      : this.gathered.add(expression, this.shape(expression));
    this.keys.add(index);
    return index;
  }

  private shape(tree: Node): string {
    return shapeOf(tree, (node) => {
      const term = this.columns.termOf(node);
      return term && `#${term.id}`;
    });
  }

  private fail(node: Node): Node {
    this.failed = true;
    return node;
  }
}
