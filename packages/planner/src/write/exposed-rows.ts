import type { Node } from 'libpg-query';
import { leavesOf, type Bound, type Query, type RelationSource, type Source, type Term } from '../bind/bound';
import { SYSTEM_COLUMNS } from '../bind/scope';
import { nameOf } from '../read/select-list';
import type { Relation } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { strings } from '../sql/names';
import { column, contains, resTargets, rewrite, select, subquery, target, unwrap, visit } from '../sql/tree';
import { Obstacle } from './obstacle';
import { aliasOf, lastName, rowId, rowIdColumn, stableKeySql } from './row-id';

export type Table = RelationSource & { readonly relation: Relation };

export function isTable(source: Source | undefined): source is Table {
  return source?.kind === 'relation' && source.relation?.kind === 'table';
}

/**
 * Turns tables of a statement into subqueries that also give each row's id and primary key. Shards run such a subquery
 * whole, so the ids come through a read of any tier.
 */
export class ExposedRows {
  constructor(
    private readonly bound: Bound,
    private readonly level: Query,
    private readonly tables: readonly Table[],
  ) {
    if (contains(level.select.fromClause, (node) => unwrap(node, 'JoinExpr')?.alias?.colnames !== undefined))
      throw new Obstacle('a join of it has column aliases', 'leave them out');
  }

  id(table: Table): Node {
    return column(this.nameOf('id', table));
  }

  key(table: Table): Node {
    return column(this.nameOf('key', table));
  }

  /** The FROM item that takes the table's place. It reads no more columns than the statement does. */
  item(table: Table): Node {
    const alias = aliasOf(table.range);
    const used = table.columns.filter(({ term }) => term.uses > 0).map(({ name }) => name);
    const system = [...SYSTEM_COLUMNS].filter((name) => table.usesSystemColumn && this.mentions(name));
    const targetList = [
      ...[...used, ...system].map((name) => target(column(alias, name))),
      ...(table.wholeRow ? [target(column(alias), this.nameOf('row', table))] : []),
      target(rowId(table), this.nameOf('id', table)),
      target(expressionOf(stableKeySql(table)) as Node, this.nameOf('key', table)),
    ];
    return subquery({ SelectStmt: select({ targetList, fromClause: [table.node] }) }, alias);
  }

  /** A part of the statement, as it must be beside those items. */
  rewritten<T>(tree: T, others?: ReadonlyMap<Node, Node>): T {
    return rewrite(tree, (node) => {
      if (others?.has(node)) return others.get(node);
      const table = this.tables.find((one) => one.node === node);
      if (table) return this.item(table);
      const ofId = rowIdColumn(node);
      if (ofId) return this.idFor(ofId);
      return 'ColumnRef' in node ? this.reference(node) : undefined;
    });
  }

  private idFor(first: Node): Node | undefined {
    const { ColumnRef } = first as Extract<Node, { ColumnRef: unknown }>;
    const table = this.tables.find(({ range }) => aliasOf(range) === strings(ColumnRef.fields)[0]);
    return table && this.bound.references.get(ColumnRef)?.query === this.level ? this.id(table) : undefined;
  }

  private reference({ ColumnRef }: Extract<Node, { ColumnRef: unknown }>): Node | undefined {
    const reference = this.bound.references.get(ColumnRef);
    if (reference?.query !== this.level) return undefined;
    const owner = (term: Term): Table | undefined =>
      this.tables.find(({ columns }) => columns.some((one) => one.term === term));
    if (reference.kind === 'row') {
      const table = this.tables.find((one) => leavesOf(reference.source).includes(one));
      if (table && table !== reference.source) throw wholeRow();
      return table && column(this.nameOf('row', table));
    }
    if (reference.kind === 'star' && reference.columns.some(({ term }) => owner(term))) throw wholeRow();
    // A subquery is in no schema.
    const fields = ColumnRef.fields ?? [];
    const isOurs = reference.kind === 'column' && fields.length > 2 && owner(reference.term);
    return isOurs ? { ColumnRef: { fields: fields.slice(-2) } } : undefined;
  }

  private mentions(name: string): boolean {
    return contains(this.level.body, (node) => lastName(node) === name);
  }

  private nameOf(what: string, table: Table): string {
    return `pgyard_${what}_${this.tables.indexOf(table) + 1}`;
  }
}

/** A select list or RETURNING list with each `*` of the level spelt out. `terms` is told what the new columns mean. */
export function withoutStars(
  bound: Bound,
  level: Query,
  list: Node[] | undefined,
  terms = new Map<Node, Term>(),
): Node[] {
  const leaves = level.from.flatMap(leavesOf);
  return resTargets(list).flatMap((entry) => {
    const star = unwrap(entry.val, 'ColumnRef');
    const reference = star && bound.references.get(star);
    if (!star || reference?.kind !== 'star') return [{ ResTarget: entry }];
    const qualifier = strings(star.fields).at(-1);
    if (reference.open) throw new Obstacle('pgyard cannot list the columns of its *', 'name the columns');
    return reference.columns.map(({ name, term }) => {
      const hasIt = ({ columns }: Source): boolean => columns.some((one) => one.name === name && one.term === term);
      const isUnique = reference.columns.filter((one) => one.name === name).length === 1;
      // RETURNING has terms of its own for the changed row.
      const leaf = leaves.find(hasIt) ?? level.target;
      const alias = qualifier ?? (isUnique || !leaf ? undefined : nameOf(leaf));
      const spelt = alias === undefined ? column(name) : column(alias, name);
      terms.set(spelt, term);
      return target(spelt);
    });
  });
}

/** Whether it names a system column, other than for a row id. */
export function usesSystemColumn(tree: unknown): boolean {
  let found = false;
  visit(tree, (node) => !rowIdColumn(node) && !(found ||= SYSTEM_COLUMNS.has(lastName(node) ?? '')));
  return found;
}

function wholeRow(): Obstacle {
  return new Obstacle(
    'an expression of it has table.* or the whole row of a join',
    'write the name of the table alone',
  );
}
