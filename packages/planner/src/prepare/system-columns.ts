import { YardError } from '@pgyard/errors';
import type { FuncCall, Node, WindowDef } from 'libpg-query';
import {
  innerQuery,
  leavesOf,
  outputIndexOf,
  termOf,
  type Bound,
  type Query,
  type Source,
  type Term,
} from '../bind/bound';
import { SYSTEM_COLUMNS } from '../bind/scope';
import { operands } from '../prune/facts';
import { dottedName, strings } from '../sql/names';
import { conjuncts, listItems, resTargets, visit } from '../sql/tree';
import { usesRowIds } from '../write/row-id';

const COMPARISONS = new Set(['=', '<>', '<', '<=', '>', '>=', '~~', '!~~']);
const CONDITIONS = ['whereClause', 'havingClause', 'quals', 'joinCondition', 'condition', 'agg_filter'];

/** One side of a comparison. */
interface Side {
  /** The system column that its value comes from. */
  readonly system: string | undefined;
  readonly term: Term | undefined;
  readonly node: Node | undefined;
}

type Pair = readonly [Side, Side];

/**
 * The same `ctid`, `xmin` or `tableoid` means something else on each shard. Refuses a statement for several shards that
 * would pick rows by such a value from outside. If it is `finished` on one server, no such values may meet there.
 */
export function checkSystemColumns(bound: Bound, finished: boolean): void {
  const sources = [...bound.sources.values()];
  if (!sources.some((source) => source.kind === 'relation' && source.scan && source.usesSystemColumn)) return;
  // A step of ours, whose row ids have the shard's name in them.
  if (usesRowIds(bound.root.body)) return;
  const values = new SystemValues(bound);
  const name =
    values.comparedWithOutside() ?? values.testedOtherwise() ?? (finished ? values.meetingAcrossShards() : undefined);
  if (name === undefined) return;
  throw new YardError(
    'PGYARD_SCATTER_TABLE',
    `this statement needs several shards and tells rows apart by ${name}, whose values repeat from shard to shard.`,
    'use the primary key, or give the shard key as well (docs/queries.md#what-is-refused).',
  );
}

class SystemValues {
  /** The columns of subqueries, views and CTEs that carry a system column's value. */
  private readonly carriers = new Map<Term, string>();

  constructor(private readonly bound: Bound) {
    const sources = [...bound.queries.values()].flatMap(({ from }) => from.flatMap(leavesOf));
    for (let size = -1; size < this.carriers.size;) {
      size = this.carriers.size;
      for (const source of sources) {
        const inner = source.kind === 'cte' ? source.cte.query : innerQuery(source);
        for (const [index, { term }] of source.columns.entries()) {
          const name = inner && this.ofOutput(inner, index);
          if (name) this.carriers.set(term, name);
        }
      }
    }
  }

  comparedWithOutside(): string | undefined {
    let found: string | undefined;
    const enter = (node: Node): boolean => {
      const parts = conjuncts(node);
      const rows = parts.map((part) => this.comparedRows(part));
      const beside = parts.flatMap((part, index) => (isEquality(part) ? (rows[index] ?? []).flat() : []));
      for (const row of rows.flat()) found ??= looseValueIn(row, [...row, ...beside]);
      if (parts.length === 1) return true;
      for (const part of parts) visit(Object.values(part), enter);
      return false;
    };
    for (const query of this.bound.queries.values()) visit(query.body, enter);
    return found;
  }

  /** A condition that is worked out from such a value by a function, a CASE or an operator that is not known here. */
  testedOtherwise(): string | undefined {
    let found: string | undefined;
    const test = (node: Node | undefined): string | undefined =>
      node && 'BoolExpr' in node ? node.BoolExpr.args?.map(test).find(Boolean) : this.of(node);
    for (const query of this.bound.queries.values()) {
      visit(query.body, (fields) => {
        for (const name of CONDITIONS) found ??= test(Reflect.get(fields, name) as Node | undefined);
      });
    }
    return found;
  }

  /** Only `ctid`, which a statement may take for a row's identity. To pass it on or sort by it is harmless. */
  meetingAcrossShards(): string | undefined {
    let meets = false;
    for (const query of this.bound.queries.values()) {
      const { distinctClause, groupClause, all, targetList } = query.select;
      const isDistinct = distinctClause !== undefined || (query.kind === 'set' && !all);
      meets ||= isDistinct && query.outputs.some((_output, index) => this.ofOutput(query, index) === 'ctid');
      const expressionOf = (item: Node): Node =>
        query.outputs[outputIndexOf(this.bound, item) ?? -1]?.expression ?? item;
      for (const list of [distinctClause, groupClause]) meets ||= this.groupsByCtid(list?.map(expressionOf) ?? []);
      meets ||= query.from.some((source) => this.joinsByCtid(source));
      const computed = resTargets(targetList).filter(({ val }) => !termOf(this.bound, val));
      visit({ ...query.select, targetList: computed, sortClause: undefined }, (node) => {
        const { agg_distinct: isOfDistinct, args = [], partitionClause = [] } = node as FuncCall & WindowDef;
        meets ||= this.groupsByCtid(isOfDistinct ? args : partitionClause);
        const term = termOf(this.bound, node);
        meets ||= term !== undefined && this.ofTerm(term) === 'ctid';
        return !this.bound.queries.has(node);
      });
    }
    return meets ? 'ctid' : undefined;
  }

  private groupsByCtid(list: readonly Node[]): boolean {
    return (
      list.some((node) => this.of(node) === 'ctid') && !list.some((node) => termOf(this.bound, node)?.origins.length)
    );
  }

  private joinsByCtid(source: Source): boolean {
    if (source.kind !== 'join') return false;
    const { using, left, right } = source;
    const hasKey = using.some((pair) => pair.every(({ origins }) => origins.length > 0));
    const isLoose = !hasKey && using.flat().some((term) => this.ofTerm(term) === 'ctid');
    return isLoose || this.joinsByCtid(left) || this.joinsByCtid(right);
  }

  /** What a condition compares: for each row of values that it tests, the pairs of their fields. */
  private comparedRows(condition: Node): Pair[][] {
    const sides = (node: Node | undefined): Side[] =>
      operands(node).map((field) => ({ system: this.of(field), term: termOf(this.bound, field), node: field }));
    const paired = (left: Side[], right: Side[]): Pair[] =>
      left.map((side, index) => [side, right[index] ?? { system: undefined, term: undefined, node: undefined }]);
    if ('SubLink' in condition) {
      const query = this.queryOf(condition.SubLink.subselect);
      const outputs = (query?.outputs ?? []).map(({ term, expression }, index) => ({
        system: query && this.ofOutput(query, index),
        term,
        node: expression,
      }));
      return [paired(sides(condition.SubLink.testexpr), outputs)];
    }
    if (!('A_Expr' in condition) || !isComparison(condition)) return [];
    const { lexpr, rexpr } = condition.A_Expr;
    return (rexpr && 'List' in rexpr ? listItems(rexpr) : [rexpr]).map((item) => paired(sides(lexpr), sides(item)));
  }

  private of(node: Node | undefined): string | undefined {
    if (!node) return undefined;
    if ('ColumnRef' in node) {
      const term = termOf(this.bound, node);
      const name = strings(node.ColumnRef.fields).at(-1) ?? '';
      return term ? this.ofTerm(term) : SYSTEM_COLUMNS.has(name) ? name : undefined;
    }
    if ('TypeCast' in node) return isRegclass(node) ? undefined : this.of(node.TypeCast.arg);
    if ('A_Indirection' in node) return this.of(node.A_Indirection.arg);
    if ('SubLink' in node) {
      const query = node.SubLink.testexpr ? undefined : this.queryOf(node.SubLink.subselect);
      return query && this.ofOutput(query, 0);
    }
    if ('A_Expr' in node) return isComparison(node) ? undefined : this.ofAny([node.A_Expr.lexpr, node.A_Expr.rexpr]);
    if ('FuncCall' in node && ['count', 'age'].includes(dottedName(node.FuncCall.funcname).name)) return undefined;
    if ('BoolExpr' in node) return undefined;
    if ('BooleanTest' in node) return this.of(node.BooleanTest.arg);
    if ('CaseExpr' in node)
      return this.ofAny([node.CaseExpr.arg, ...(node.CaseExpr.args ?? []), node.CaseExpr.defresult]);
    if ('CaseWhen' in node) return this.ofAny([node.CaseWhen.expr, node.CaseWhen.result]);
    const { args, elements, content } = (Object.values(node)[0] ?? {}) as Partial<Record<string, Node[]>>;
    return this.ofAny(args ?? elements ?? content ?? []);
  }

  private ofAny(nodes: readonly (Node | undefined)[]): string | undefined {
    return nodes.map((node) => this.of(node)).find(Boolean);
  }

  private ofTerm(term: Term): string | undefined {
    return this.carriers.get(term) ?? term.parts?.map((part) => this.ofTerm(part)).find(Boolean);
  }

  private ofOutput(query: Query, index: number): string | undefined {
    if (query.kind === 'set') return query.branches.map((branch) => this.ofOutput(branch, index)).find(Boolean);
    const { term, expression } = query.outputs[index] ?? {};
    return term ? this.ofTerm(term) : this.of(expression);
  }

  private queryOf(node: Node | undefined): Query | undefined {
    return node && this.bound.queries.get(Object.values(node)[0] as object);
  }
}

/** The system column that one of the pairs compares with an outside value, unless `beside` narrows down the row. */
function looseValueIn(pairs: readonly Pair[], beside: readonly Pair[]): string | undefined {
  const bothWays = (list: readonly Pair[]): Pair[] =>
    list.flatMap(([left, right]): Pair[] => [
      [left, right],
      [right, left],
    ]);
  const pinned = bothWays(beside).flatMap(([{ term, system }, other]) =>
    term && !system && !other.term?.origins.length ? [term] : [],
  );
  const [side] =
    bothWays(pairs).find(([{ system }, other]) => {
      if (!system || other.system || isSameEverywhere(other.node)) return false;
      // Only the shard key says whose ctid it is. An xmin serves as the version of a row that is named otherwise.
      return !pinned.some((term) => system !== 'ctid' || term.origins.length > 0);
    }) ?? [];
  return side?.system;
}

function isComparison({ A_Expr: { kind, name } }: Extract<Node, { A_Expr: unknown }>): boolean {
  return kind?.includes('BETWEEN') === true || COMPARISONS.has(dottedName(name).name);
}

function isEquality(node: Node): boolean {
  return 'A_Expr' in node && node.A_Expr.kind === 'AEXPR_OP' && dottedName(node.A_Expr.name).name === '=';
}

/** A table's name, or the 0 that stands for no transaction. */
function isSameEverywhere(node: Node | undefined): boolean {
  if (node && 'TypeCast' in node) return isRegclass(node) || isSameEverywhere(node.TypeCast.arg);
  const { ival, sval } = node && 'A_Const' in node ? node.A_Const : {};
  return ival ? !ival.ival : sval?.sval === '0';
}

function isRegclass({ TypeCast }: Extract<Node, { TypeCast: unknown }>): boolean {
  return dottedName(TypeCast.typeName?.names).name === 'regclass';
}
