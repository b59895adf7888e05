import type { KeyType } from '@pgyard/shard-map';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';
import type { Alias, JoinExpr, MergeStmt, Node, RangeFunction, RangeVar, UpdateStmt } from 'libpg-query';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Column } from '../schema/schema';
import { dottedName, relationName, strings } from '../sql/names';
import { listItems, resTargets } from '../sql/tree';
import {
  leavesOf,
  type Cte,
  type NamedTerm,
  type Query,
  type RelationSource,
  type Scan,
  type Source,
  type Term,
} from './bound';
import { staticKeyType } from './constant';
import { checkKnownSyntax, unknownSyntax } from './known-syntax';
import { outputName } from './output-name';
import { findCte, newTerm, use, type RangeItem, type Scope } from './scope';
import { tooComplex } from './too-complex';
import { ancestryOf } from '../placement/parents';

/** Views and policies, counted each time that one is reached. */
const MAX_EXPANSIONS = 2000;

/** What binding a FROM item needs from the binder of whole statements. */
export interface Binder {
  readonly context: PlanContext;
  readonly scans: Scan[];
  readonly sources: Map<RangeVar, Source>;
  query(node: Node | undefined, parent: Scope | undefined): Query;
  expression(tree: unknown, scope: Scope, join?: JoinExpr): void;
  cte(cte: Cte): void;
}

export interface FromItem {
  readonly source: Source;
  readonly items: readonly RangeItem[];
}

export class FromBinder {
  private expansions = 0;
  private readonly expanding = new Set<number>();

  constructor(private readonly binder: Binder) {}

  /** `scope.items` are the items to its left, which only a lateral item sees. */
  item(node: Node, scope: Scope): FromItem {
    if ('RangeVar' in node) return this.named(node, node.RangeVar, scope);
    if ('JoinExpr' in node) return this.join(node, node.JoinExpr, scope);
    if ('RangeFunction' in node) return this.functions(node, node.RangeFunction, scope);
    if ('RangeSubselect' in node) {
      const { subquery, lateral, alias } = node.RangeSubselect;
      const query = this.binder.query(subquery, lateral ? scope : { ...scope, items: [] });
      const columns = renamed(termsFor(query), alias?.colnames);
      return alone({ kind: 'subquery', node, query, columns, open: query.open }, alias?.aliasname);
    }
    if ('RangeTableSample' in node) {
      const { relation, args, repeatable } = node.RangeTableSample;
      this.binder.expression([args, repeatable], scope);
      if (relation && 'RangeVar' in relation) return this.named(node, relation.RangeVar, scope);
    }
    if (!('JsonTable' in node || 'RangeTableFunc' in node)) throw unknownSyntax(`${Object.keys(node)[0]} in FROM`);
    this.binder.expression(Object.values(node), scope);
    const { alias } = Object.values(node)[0] as { alias?: Alias };
    const name = alias?.aliasname ?? ('JsonTable' in node ? 'json_table' : 'xmltable');
    return alone({ kind: 'function', node, columns: [], open: true }, name);
  }

  /** `written` if rows of it are changed, so that its policies see new values too. */
  relation(node: Node, range: RangeVar, scope: Scope, written = false): FromItem {
    const { schema, map } = this.binder.context;
    const relation = schema.relation(relationName(range));
    const view = relation?.view && this.expand(relation.oid, [relation.view.tree], undefined)[0];
    const placement = view ? undefined : relation ? placementOf(relation, map) : { kind: 'home' as const };
    let scan: Scan | undefined;
    if (relation && placement?.kind === 'sharded') {
      const keyType = placement.parent
        ? ancestryOf(relation, schema, map)?.type
        : comparedAs(relation.columns.find(({ name }) => name === placement.key));
      scan = { relation, placement, keyType, terms: new Map() };
      this.binder.scans.push(scan);
    }
    const own = (relation?.columns ?? []).map((column, index): NamedTerm => {
      const keyed = scan?.keyType && column.name === scan.placement.key ? scan : undefined;
      const origins = keyed ? [keyed] : (view?.outputs[index]?.origins ?? []);
      const term = newTerm({ column, keyType: comparedAs(column), origins });
      if (keyed) keyed.key = term;
      scan?.terms.set(column.name, term);
      return { name: column.name, term };
    });
    const source: RelationSource = {
      kind: 'relation',
      ...{ node, range, relation, placement, scan, view },
      columns: renamed(own, range.alias?.colnames),
      open: relation === undefined,
      policies: [],
      wholeRow: false,
      usesSystemColumn: false,
      irreplaceable: undefined,
    };
    this.binder.sources.set(range, source);
    if (relation?.rowSecurity) {
      const columns = written ? afterWrite(own, scope.query.body) : own;
      const items = [{ name: relation.name, source: { ...source, range: {} }, columns, unqualified: true }];
      const policyScope = { query: scope.query, items, ctes: [], parent: undefined };
      source.policies.push(...this.expand(relation.oid, relation.policies, policyScope));
      // A policy reads its columns on the shard, with rights that the caller need not have.
      for (const { term } of own) term.uses = 0;
    }
    return alone(source, range.alias?.aliasname ?? range.relname);
  }

  joined(node: Node, join: JoinExpr, left: FromItem, right: FromItem, scope: Scope): FromItem {
    const open = left.source.open || right.source.open;
    const names = join.isNatural
      ? left.source.columns.map(({ name }) => name).filter((name) => termNamed(right.source, name))
      : strings(join.usingClause);
    const using = names.map(
      (name) => [termNamed(left.source, name) ?? newTerm(), termNamed(right.source, name) ?? newTerm()] as const,
    );
    using.flat().forEach(use);
    markPadded(join, left.source, right.source);
    const merged = using.map((pair, index) => ({ name: names[index] ?? '', term: mergedTerm(join, ...pair) }));
    let rest = [...left.source.columns, ...right.source.columns].filter(({ name }) => !names.includes(name));
    if (open && (join.isNatural || join.alias?.colnames)) {
      // Any column may be merged with, or renamed in place of, one that we cannot see.
      for (const { term } of rest) use(term);
      rest = [];
    }
    const columns = renamed([...merged, ...rest], join.alias?.colnames);
    for (const { term } of columns.slice(0, join.alias?.colnames?.length ?? 0)) term.isPositional = true;
    const source: Source = { kind: 'join', node, join, left: left.source, right: right.source, using, columns, open };
    const sides = [...left.items, ...right.items];
    this.binder.expression(join.quals, { ...scope, items: sides }, join);

    const items = join.alias ? [] : sides.map((item) => ({ ...item, unqualified: false }));
    if (join.join_using_alias) {
      items.push({ name: join.join_using_alias.aliasname, source, columns: merged, unqualified: false });
    }
    return { source, items: [...items, { name: join.alias?.aliasname, source, columns, unqualified: true }] };
  }

  private join(node: Node, join: JoinExpr, scope: Scope): FromItem {
    const left = this.item(join.larg as Node, scope);
    const right = this.item(join.rarg as Node, { ...scope, items: [...scope.items, ...left.items] });
    return this.joined(node, join, left, right, scope);
  }

  private named(node: Node, range: RangeVar, scope: Scope): FromItem {
    const cte = range.schemaname ? undefined : findCte(range.relname ?? '', scope);
    if (!cte) return this.relation(node, range, scope);
    this.binder.cte(cte);
    cte.references += 1;
    cte.recursive ||= cte.query === undefined;
    const shape = cte.query ?? cte.seed;
    const terms = !shape ? [] : termsFor(shape, cte.recursive);
    const columns = renamed(renamed(terms, cte.node.aliascolnames), range.alias?.colnames);
    const open = !shape || shape.open || !!cte.node.search_clause || !!cte.node.cycle_clause;
    const source: Source = { kind: 'cte', node, cte, columns, open };
    this.binder.sources.set(range, source);
    return alone(source, range.alias?.aliasname ?? range.relname);
  }

  private functions(node: Node, range: RangeFunction, scope: Scope): FromItem {
    this.binder.expression(range.functions, scope);
    const calls = (range.functions ?? []).map((entry) => listItems(entry)[0]);
    const name = range.alias?.aliasname ?? outputName(calls[0], () => undefined);
    const only = calls.length === 1 && calls[0] && 'FuncCall' in calls[0] ? calls[0].FuncCall : undefined;
    const called = dottedName(only?.funcname);
    const builtIn = only && this.binder.context.schema.routines(called).every((routine) => routine.builtIn);
    const [argument, ...more] = only?.args ?? [];
    const elementType =
      builtIn && called.name === 'unnest' && more.length === 0 ? staticKeyType(argument, 'array') : undefined;

    let names = (range.coldeflist ?? []).flatMap((entry) => ('ColumnDef' in entry ? [entry.ColumnDef.colname] : []));
    if (elementType || (builtIn && called.name === 'generate_series')) names = [name];
    const open = names.length === 0;
    if (!open && range.ordinality) names.push('ordinality');
    const own = names.map((columnName = '', index) => ({
      name: columnName,
      term: newTerm({ keyType: index === 0 ? elementType : undefined }),
    }));
    return alone({ kind: 'function', node, columns: renamed(own, range.alias?.colnames), open }, name);
  }

  /** Binds a copy of each tree, so that every appearance of a view or policy has nodes of its own. */
  private expand(oid: number, trees: readonly Node[], scope: Scope | undefined): Query[] {
    // The server refuses a view or policy that reaches itself.
    if (this.expanding.has(oid)) return [];
    this.expansions += trees.length;
    if (this.expansions > MAX_EXPANSIONS) {
      throw tooComplex(`reaches views and row security policies more than ${MAX_EXPANSIONS} times`);
    }
    this.expanding.add(oid);
    trees.forEach(checkKnownSyntax);
    const queries = trees.map((tree) => this.binder.query(structuredClone(tree), scope));
    this.expanding.delete(oid);
    return queries;
  }
}

/** The columns of a changed row. Triggers may set any of them, so nothing known of the old values holds but the key. */
export function afterWrite(columns: readonly NamedTerm[], statement: UpdateStmt & MergeStmt): NamedTerm[] {
  const assigned = resTargets(statement.targetList).map(({ name }) => name);
  const kept = ({ name, term }: NamedTerm): boolean =>
    term.origins.length > 0 && !assigned.includes(name) && !statement.mergeWhenClauses;
  return columns.map((column) => (kept(column) ? column : { name: column.name, term: newTerm() }));
}

function markPadded({ jointype }: JoinExpr, left: Source, right: Source): void {
  if (jointype === 'JOIN_INNER') return;
  const padded = jointype === 'JOIN_LEFT' ? [right] : jointype === 'JOIN_RIGHT' ? [left] : [left, right];
  for (const source of padded.flatMap(leavesOf))
    if (source.kind === 'relation' && source.scan) source.scan.isPadded = true;
}

function comparedAs(column: Column | undefined): KeyType | undefined {
  return column?.nondeterministic ? undefined : keyTypeOfColumn(column);
}

function alone(source: Source, name: string | undefined): FromItem {
  return { source, items: [{ name, source, columns: source.columns, unqualified: true }] };
}

function termsFor(query: Query, opaque = false): NamedTerm[] {
  return query.outputs.map(({ name, keyType, origins, term }) => ({
    name,
    term: newTerm(opaque ? {} : { keyType, origins, column: term?.column }),
  }));
}

function renamed(columns: readonly NamedTerm[], aliases: readonly Node[] | undefined): NamedTerm[] {
  const names = strings(aliases);
  return [
    ...names.map((name, index) => ({ name, term: columns[index]?.term ?? newTerm() })),
    ...columns.slice(names.length),
  ];
}

function termNamed(source: Source, name: string): Term | undefined {
  return source.columns.find((column) => column.name === name)?.term;
}

function mergedTerm({ jointype }: JoinExpr, left: Term, right: Term): Term {
  const keyType = left.keyType === right.keyType ? left.keyType : undefined;
  const sameType =
    left.column?.typeSql === right.column?.typeSql && left.column?.collationSql === right.column?.collationSql;
  const column = sameType ? left.column : undefined;
  if (jointype === 'JOIN_FULL') {
    const keyed = keyType && left.origins.length > 0 && right.origins.length > 0;
    return newTerm({
      keyType,
      column,
      parts: [left, right],
      origins: keyed ? [...left.origins, ...right.origins] : [],
    });
  }
  const side = jointype === 'JOIN_RIGHT' ? right : left;
  return column ? side : newTerm({ keyType, parts: [side], origins: keyType ? side.origins : [] });
}
