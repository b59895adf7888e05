import type {
  ColumnRef,
  InsertStmt,
  JoinExpr,
  MergeStmt,
  Node,
  RangeVar,
  ReturningClause,
  SelectStmt,
  UpdateStmt,
  WindowDef,
  WithClause,
} from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import { dottedName, strings } from '../sql/names';
import { listItems, resTargets, unwrapAll, visit } from '../sql/tree';
import { afterWrite, FromBinder, type Binder, type FromItem } from './bind-from';
import { termOf, type Bound, type Cte, type Output, type Query, type Reference, type Scan, type Source } from './bound';
import { staticKeyType } from './constant';
import { outputName } from './output-name';
import { retypedParameters } from './parameters';
import { findItem, hasInputColumn, newTerm, resolve, useRow, type RangeItem, type Scope } from './scope';
import { tooComplex } from './too-complex';

const MAX_CTES = 1000;

/**
 * Resolves the names of a SELECT, INSERT, UPDATE, DELETE or MERGE, through views and row security policies.
 * It does not validate: what the server would reject may bind to anything.
 */
export function bind(tree: Node, context: PlanContext): Bound {
  const binder = new StatementBinder(context);
  const root = binder.query(tree, undefined);
  const { scans, references, sources, queries } = binder;
  return { root, context, scans, references, sources, queries, retyped: retypedParameters(tree) };
}

class StatementBinder implements Binder {
  readonly scans: Scan[] = [];
  readonly references = new Map<ColumnRef, Reference>();
  readonly sources = new Map<RangeVar, Source>();
  readonly queries = new Map<object, Query>();
  private readonly from = new FromBinder(this);
  private readonly unboundCtes = new Map<Cte, Scope>();
  private readonly seedOf = new Map<object, Cte>();

  constructor(readonly context: PlanContext) {}

  query(node: Node | undefined, parent: Scope | undefined): Query {
    if (node && 'InsertStmt' in node) return this.insert(node.InsertStmt, parent);
    if (node && 'UpdateStmt' in node) return this.write(node.UpdateStmt, node.UpdateStmt.fromClause, parent);
    if (node && 'DeleteStmt' in node) return this.write(node.DeleteStmt, node.DeleteStmt.usingClause, parent);
    if (node && 'MergeStmt' in node) return this.merge(node.MergeStmt, parent);
    return this.select(node && 'SelectStmt' in node ? node.SelectStmt : {}, parent);
  }

  cte(cte: Cte): void {
    const scope = this.unboundCtes.get(cte);
    if (!scope) return;
    this.unboundCtes.delete(cte);
    const { ctequery } = cte.node;
    if (ctequery && 'SelectStmt' in ctequery) this.seedOf.set(ctequery.SelectStmt, cte);
    cte.query = this.query(ctequery, scope);
  }

  expression(tree: unknown, scope: Scope, join?: JoinExpr): void {
    visit(tree, (node) => {
      if ('ColumnRef' in node) {
        const reference = resolve(node.ColumnRef, scope);
        this.references.set(node.ColumnRef, reference);
        if (reference.kind === 'star') this.useAsRow(node.ColumnRef, scope);
        return false;
      }
      if ('SubLink' in node || 'SelectStmt' in node) {
        // JSON_ARRAY(SELECT …) holds its query without a sublink.
        const sublink = 'SubLink' in node ? node.SubLink : { subselect: node };
        this.expression(sublink.testexpr, scope, join);
        scope.query.sublinks.push({ node: sublink, query: this.query(sublink.subselect, scope), join });
        return false;
      }
      const call = this.aggregateOrWindow(node);
      if (!call) return true;
      this.expression(Object.values(node), scope, join);
      if (call === 'aggregate') for (const level of this.levelsOf(node, scope)) level.aggregates.push(node);
      else scope.query.windows.push(call);
      return false;
    });
  }

  private useAsRow({ fields }: ColumnRef, scope: Scope): void {
    const names = strings(fields);
    const found = names.length > 0 ? findItem(names.at(-1), names.at(-2), scope) : undefined;
    if (found) useRow(found.item);
  }

  private aggregateOrWindow(node: Node): 'aggregate' | WindowDef | undefined {
    if ('JsonArrayAgg' in node) return node.JsonArrayAgg.constructor?.over ?? 'aggregate';
    if ('JsonObjectAgg' in node) return node.JsonObjectAgg.constructor?.over ?? 'aggregate';
    if (!('FuncCall' in node)) return undefined;
    const { over, funcname } = node.FuncCall;
    if (over) return over;
    const routines = this.context.schema.routines(dottedName(funcname));
    return routines.some(({ kind }) => kind === 'aggregate') ? 'aggregate' : undefined;
  }

  /** An aggregate belongs to the innermost level whose columns it uses. A name that is not sure leaves several. */
  private levelsOf(aggregate: Node, scope: Scope): Query[] {
    const owners = new Map<Query, boolean>();
    visit(aggregate, (node) => {
      const reference = 'ColumnRef' in node ? this.references.get(node.ColumnRef) : undefined;
      if (reference) owners.set(reference.query, owners.get(reference.query) || reference.kind !== 'unknown');
    });
    const unsure = [...owners.values()].includes(false);
    const levels: Query[] = [];
    for (let level: Scope | undefined = scope; level; level = level.parent) {
      levels.push(level.query);
      if (owners.has(level.query)) return unsure ? levels : [level.query];
    }
    return [scope.query];
  }

  private open(kind: Query['kind'], body: { withClause?: WithClause }, parent: Scope | undefined): Scope {
    const query: Query = {
      ...{ kind, body, select: kind === 'insert' || kind === 'write' ? {} : body },
      ...{ ctes: [], from: [], branches: [], sublinks: [], outputs: [], aggregates: [], windows: [], groups: [] },
      ...{ open: false, groupingSets: false, unsure: false },
    };
    this.queries.set(body, query);
    for (const node of body.withClause?.ctes ?? []) {
      if ('CommonTableExpr' in node) {
        query.ctes.push({ node: node.CommonTableExpr, owner: query, references: 0, recursive: false });
      }
    }
    if (query.ctes.length > MAX_CTES) throw tooComplex(`has more than ${MAX_CTES} CTEs in one WITH`);
    query.ctes.forEach((cte, index) => {
      const ctes = body.withClause?.recursive ? query.ctes : query.ctes.slice(0, index);
      this.unboundCtes.set(cte, { query, items: [], ctes, parent });
    });
    for (const cte of query.ctes) this.cte(cte);
    return { query, items: [], ctes: query.ctes, parent };
  }

  private select(node: SelectStmt, parent: Scope | undefined): Query {
    let scope = this.open(node.larg ? 'set' : node.valuesLists ? 'values' : 'select', node, parent);
    const { query } = scope;
    if (node.larg && node.rarg) this.setOperation(node, node.larg, node.rarg, scope);
    else if (node.valuesLists) this.values(node.valuesLists, scope);
    else {
      scope = this.fromList(node.fromClause, scope);
      query.where = node.whereClause;
      this.targets(node.targetList, scope);
      this.groups(node.groupClause, scope);
    }
    for (const item of [
      ...unwrapAll(node.sortClause, 'SortBy').map((sort) => sort.node),
      ...(node.distinctClause ?? []),
    ]) {
      if (!this.asOutput(item, query)) this.expression(item, scope);
    }
    this.expression([node.whereClause, node.havingClause, node.windowClause, node.limitCount, node.limitOffset], scope);
    return query;
  }

  private setOperation(node: SelectStmt, larg: SelectStmt, rarg: SelectStmt, scope: Scope): void {
    const { query } = scope;
    const left = this.select(larg, scope);
    const cte = this.seedOf.get(node);
    if (cte) cte.seed = left;
    const right = this.select(rarg, scope);
    query.branches.push(left, right);
    query.open = left.open;
    left.outputs.forEach(({ name, keyType, origins }, index) => {
      const other = right.outputs[index];
      const alike = keyType !== undefined && keyType === other?.keyType;
      const keyed = alike && origins.length > 0 && other.origins.length > 0;
      query.outputs.push({
        name,
        keyType: alike ? keyType : undefined,
        origins: keyed ? [...origins, ...other.origins] : [],
      });
    });
  }

  private values(lists: readonly Node[], scope: Scope): void {
    this.expression(lists, scope);
    const rows = lists.map(listItems);
    const expands = rows.some((row) => row.some((node) => isIndirectStar(node) || this.starOf(node)));
    scope.query.open = expands;
    if (expands) return;
    rows[0]?.forEach((first, index) => {
      const keyType = staticKeyType(first);
      const alike = rows.every((row) => staticKeyType(row[index]) === keyType);
      scope.query.outputs.push({ name: `column${index + 1}`, keyType: alike ? keyType : undefined, origins: [] });
    });
  }

  private fromList(nodes: readonly Node[] | undefined, outer: Scope): Scope {
    let scope = outer;
    for (const node of nodes ?? []) scope = withItem(scope, this.from.item(node, scope));
    return scope;
  }

  private targets(list: readonly Node[] | undefined, scope: Scope): void {
    const { query } = scope;
    // Past columns that we cannot list, positions are not known, so later outputs are left out.
    const add = (output: Output): unknown => query.open || query.outputs.push(output);
    for (const { name, val } of resTargets(list)) {
      if (val && 'ColumnRef' in val) this.references.set(val.ColumnRef, resolve(val.ColumnRef, scope));
      else this.expression(val, scope);
      const star = this.starOf(val);
      // A copy of an outer level's key can be NULL where the key is not, so it does not tell a row's shard.
      const own = !!val && 'ColumnRef' in val && this.references.get(val.ColumnRef)?.query === query;
      if (star || isIndirectStar(val)) {
        query.open ||= star?.open ?? true;
        for (const { name, term } of star?.columns ?? [])
          add({ name, term, keyType: term.keyType, origins: own ? term.origins : [] });
        continue;
      }
      const term = termOf(this, val);
      add({
        name: name ?? outputName(val, ({ subselect = {} }) => this.firstOutputName(subselect)),
        expression: val,
        term,
        keyType: term ? term.keyType : staticKeyType(val),
        origins: own && term ? term.origins : [],
      });
    }
  }

  private firstOutputName(subselect: object): string | undefined {
    return this.queries.get(Object.values(subselect)[0] as object)?.outputs[0]?.name;
  }

  private starOf(node: Node | undefined): Extract<Reference, { kind: 'star' }> | undefined {
    const reference = node && 'ColumnRef' in node ? this.references.get(node.ColumnRef) : undefined;
    return reference?.kind === 'star' ? reference : undefined;
  }

  private groups(items: readonly Node[] | undefined, scope: Scope): void {
    const { query } = scope;
    for (const item of items ?? []) {
      if ('GroupingSet' in item) {
        query.groupingSets = true;
        this.groups(item.GroupingSet.content, scope);
      } else if ('RowExpr' in item && item.RowExpr.row_format === 'COERCE_IMPLICIT_CAST') {
        this.groups(item.RowExpr.args, scope);
      } else {
        query.groups.push(item);
        // Here, unlike in ORDER BY, a column of FROM comes before an output of the same name.
        const name = bareName(item);
        const input = name !== undefined && hasInputColumn(name, scope);
        if (name !== undefined && !input && scope.items.some(({ source }) => source.open)) this.asUnknown(item, scope);
        else if (input || !this.asOutput(item, query)) this.expression(item, scope);
      }
    }
  }

  private asOutput(node: Node | undefined, query: Query): boolean {
    const name = bareName(node);
    if (name === undefined || !node || !('ColumnRef' in node)) return false;
    const index = query.outputs.findIndex((output) => output.name === name);
    if (index >= 0) this.references.set(node.ColumnRef, { kind: 'output', index, query });
    return index >= 0;
  }

  private asUnknown(node: Node, scope: Scope): void {
    this.expression(node, scope);
    scope.query.unsure = true;
  }

  private insert(node: InsertStmt, parent: Scope | undefined): Query {
    const scope = this.open('insert', node, parent);
    if (node.selectStmt) scope.query.branches.push(this.query(node.selectStmt, scope));
    const { relation = {} } = node;
    const names = this.context.schema.relation({ schema: relation.schemaname, name: relation.relname ?? '' })?.columns;
    const columns = (names ?? []).map(({ name }) => ({ name, term: newTerm() }));
    const source: Source = { kind: 'function', node: { RangeVar: relation }, columns, open: !names };
    const items: RangeItem[] = [
      { name: relation.alias?.aliasname ?? relation.relname, source, columns, unqualified: true },
      { name: 'excluded', source, columns, unqualified: false },
    ];
    this.expression([node.cols, node.onConflictClause], { ...scope, items });
    this.targets(node.returningClause?.exprs, { ...scope, items });
    return scope.query;
  }

  private write(node: UpdateStmt, from: readonly Node[] | undefined, parent: Scope | undefined): Query {
    const outer = this.open('write', node, parent);
    const target = this.target(node.relation, outer);
    const scope = this.fromList(from, withItem(outer, target));
    scope.query.where = node.whereClause;
    this.expression([node.targetList, node.whereClause], scope);
    this.returning(node.returningClause, target, scope);
    return scope.query;
  }

  private merge(node: MergeStmt, parent: Scope | undefined): Query {
    const outer = this.open('write', node, parent);
    const target = this.target(node.relation, outer);
    const source = this.from.item(node.sourceRelation as Node, outer);
    const kinds = (node.mergeWhenClauses ?? []).map(
      (when) => 'MergeWhenClause' in when && when.MergeWhenClause.matchKind,
    );
    const keepsTarget = kinds.includes('MERGE_WHEN_NOT_MATCHED_BY_SOURCE');
    const keepsSource = kinds.includes('MERGE_WHEN_NOT_MATCHED_BY_TARGET');
    const jointype = keepsTarget
      ? keepsSource
        ? 'JOIN_FULL'
        : 'JOIN_LEFT'
      : keepsSource
        ? 'JOIN_RIGHT'
        : 'JOIN_INNER';
    const join: JoinExpr = { jointype, quals: node.joinCondition };
    outer.query.from.push(this.from.joined({ JoinExpr: join }, join, target, source, outer).source);
    const scope = { ...outer, items: [...source.items, ...target.items] };
    for (const when of node.mergeWhenClauses ?? []) {
      const kind = 'MergeWhenClause' in when ? when.MergeWhenClause.matchKind : undefined;
      const side =
        kind === 'MERGE_WHEN_MATCHED' ? scope : kind === 'MERGE_WHEN_NOT_MATCHED_BY_SOURCE' ? target : source;
      this.expression(when, { ...outer, items: side.items });
    }
    this.returning(node.returningClause, target, scope);
    return scope.query;
  }

  private target(range: RangeVar = {}, scope: Scope): FromItem {
    const target = this.from.relation({ RangeVar: range }, range, scope, true);
    scope.query.target = target.source;
    return target;
  }

  private returning(clause: ReturningClause | undefined, target: FromItem, scope: Scope): void {
    const changed = (item: RangeItem): RangeItem =>
      item.source === target.source ? { ...item, columns: afterWrite(item.columns, scope.query.body) } : item;
    this.targets(clause?.exprs, { ...scope, items: scope.items.map(changed) });
  }
}

function withItem(scope: Scope, { source, items }: FromItem): Scope {
  scope.query.from.push(source);
  return { ...scope, items: [...scope.items, ...items] };
}

function bareName(node: Node | undefined): string | undefined {
  return node && 'ColumnRef' in node && node.ColumnRef.fields?.length === 1
    ? strings(node.ColumnRef.fields)[0]
    : undefined;
}

function isIndirectStar(node: Node | undefined): boolean {
  return !!node && 'A_Indirection' in node && 'A_Star' in (node.A_Indirection.indirection?.at(-1) ?? {});
}
