import type { Node } from 'libpg-query';
import { clauseTermOf, leavesOf, type Bound, type Query, type Source, type Term } from '../bind/bound';
import { strings } from '../sql/names';
import { column, resTargets, visit } from '../sql/tree';

/** The types of json, xml and geometry have no equality, so GROUP BY cannot take them. */
const UNGROUPABLE = new Set([114, 142, 600, 601, 602, 603, 604, 628, 718, 4072]);

/** One output, with any `*` spelt out. */
export interface Selected {
  readonly name: string;
  readonly value: Node;
}

/** Finds what column references mean, those that it makes up itself included. */
export class Columns {
  private readonly made = new Map<Node, Term>();

  constructor(private readonly bound: Bound) {}

  termOf(node: Node): Term | undefined {
    const reference = 'ColumnRef' in node ? this.bound.references.get(node.ColumnRef) : undefined;
    return reference?.kind === 'column' ? reference.term : this.made.get(node);
  }

  /** Undefined if some column of a `*` has no name that singles it out. */
  selectList(query: Query): Selected[] | undefined {
    if (query.open) return undefined;
    const values = resTargets(query.select.targetList).flatMap(({ val }): (Node | undefined)[] => {
      const star = val && 'ColumnRef' in val ? this.bound.references.get(val.ColumnRef) : undefined;
      if (!val || !('ColumnRef' in val) || star?.kind !== 'star') return [val];
      const qualifier = strings(val.ColumnRef.fields);
      return star.columns.map(({ name, term }) => {
        if (star.columns.filter((other) => other.name === name).length > 1) return this.qualified(query, term);
        return (qualifier.length === 0 && this.qualified(query, term)) || this.make(term, ...qualifier, name);
      });
    });
    const selected = query.outputs.flatMap(({ name }, index) => {
      const value = values[index];
      return value ? [{ name, value }] : [];
    });
    return selected.length === values.length ? selected : undefined;
  }

  make(term: Term, ...names: string[]): Node {
    const node = column(...names);
    this.made.set(node, term);
    return node;
  }

  /** `table.column` for a column of one of the level's FROM items. */
  qualified(query: Query, term: Term): Node | undefined {
    const visible = (source: Source): Source[] =>
      source.kind === 'join' && !source.join.alias ? [...visible(source.left), ...visible(source.right)] : [source];
    for (const source of query.from.flatMap(visible)) {
      const alias = nameOf(source);
      const name = source.columns.find((candidate) => candidate.term === term)?.name;
      const unique = source.columns.filter((candidate) => candidate.name === name).length === 1;
      if (alias !== undefined && name !== undefined && unique) return this.make(term, alias, name);
    }
    return undefined;
  }

  /** The tables whose primary key the level groups by, so that it may use their other columns too. */
  determinedTables(query: Query): Source[] {
    const grouped = (query.select.groupClause ?? []).flatMap((item) => this.alwaysGrouped(query, item));
    return query.from.flatMap(leavesOf).filter((source) => {
      const key = source.kind === 'relation' ? (source.relation?.primaryKey ?? []) : [];
      const isGrouped = (name: string): boolean =>
        source.columns.some(({ term }) => term.column?.name === name && grouped.includes(term));
      return key.length > 0 && key.every(isGrouped);
    });
  }

  /** The columns that an item of GROUP BY puts in every grouping set. */
  private alwaysGrouped(query: Query, item: Node): Term[] {
    if ('RowExpr' in item && item.RowExpr.row_format === 'COERCE_IMPLICIT_CAST') {
      return (item.RowExpr.args ?? []).flatMap((arg) => this.alwaysGrouped(query, arg));
    }
    if (!('GroupingSet' in item)) return [clauseTermOf(this.bound, query, item) ?? []].flat();
    if (item.GroupingSet.kind !== 'GROUPING_SET_SETS') return [];
    const [first = [], ...rest] = (item.GroupingSet.content ?? []).map((set) => this.alwaysGrouped(query, set));
    return first.filter((term) => rest.every((set) => set.includes(term)));
  }

  /** Whether a reference is to a column of one of these FROM items, or to its whole row. */
  isOf(node: Node, sources: readonly Source[]): boolean {
    const reference = 'ColumnRef' in node ? this.bound.references.get(node.ColumnRef) : undefined;
    if (reference?.kind === 'row') return sources.includes(reference.source);
    const term = reference?.kind === 'star' ? reference.columns[0]?.term : this.termOf(node);
    return sources.some(({ columns }) => columns.some((candidate) => candidate.term === term));
  }

  /** The references in `trees` that lie outside the level's aggregates. */
  outsideAggregates(query: Query, trees: unknown): Node[] {
    const found: Node[] = [];
    visit(trees, (node) => {
      if ('ColumnRef' in node) found.push(node);
      return !query.aggregates.includes(node);
    });
    return found;
  }
}

export function isGroupable(term: Term): boolean {
  return !UNGROUPABLE.has(term.column?.baseTypeOid ?? 0);
}

/** The name that qualifies a FROM item's columns. */
export function nameOf(source: Source): string | undefined {
  if (source.kind === 'relation') return source.range.alias?.aliasname ?? source.range.relname;
  const body = Object.values(source.node)[0] as { alias?: { aliasname?: string }; relname?: string };
  return body.alias?.aliasname ?? body.relname;
}

/** The clauses of a level that come after FROM and WHERE. */
export function laterClauses({ select }: Query): unknown[] {
  return [select.havingClause, select.windowClause, select.sortClause, select.distinctClause];
}
