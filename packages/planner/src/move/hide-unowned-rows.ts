import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { moveUnderWay } from '@pgyard/shard-map/internal';
import type { CopyStmt, DeleteStmt, Node, RangeVar, SelectStmt, UpdateStmt, WithClause } from 'libpg-query';
import { placementOf } from '../placement/placement';
import type { Relation, Schema } from '../schema/schema';
import { deparse } from '../sql/deparse';
import { expressionOf } from '../sql/fragments';
import { quoteIdentifier, relationName, strings } from '../sql/names';
import { treeOf } from '../sql/parse';
import { column, combine, select, target, unwrapAll } from '../sql/tree';
import { ownershipSql } from './ownership-sql';

const READS_ROWS = [
  ...['SelectStmt', 'InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt'],
  ...['ExplainStmt', 'DeclareCursorStmt', 'CopyStmt'],
];

type Level = SelectStmt & DeleteStmt;

/** The statement as it must be sent to a shard that holds rows which it does not own. */
export function hideUnownedRows(text: string, schema: Schema, map: ShardMap, shard: ShardName): string {
  const tree = treeOf(text);
  if (!tree || !READS_ROWS.some((kind) => kind in tree)) return text;
  const filters = new OwnershipFilters(schema, map, shard);
  filters.addTo(tree, []);
  if (filters.count === 0) return text;
  const sql = deparse(tree);
  if (sql === undefined) throw moveUnderWay('a statement with syntax that pgyard cannot rewrite needs its shard key');
  return sql;
}

/** Changes a tree in place. */
class OwnershipFilters {
  count = 0;
  /** Whose rights apply to the tables being visited, if not the caller's. */
  private definer: Relation | undefined;
  private readonly expanding = new Set<Relation>();

  constructor(
    private readonly schema: Schema,
    private readonly map: ShardMap,
    private readonly shard: ShardName,
  ) {}

  addTo(tree: unknown, outerCtes: readonly string[]): void {
    if (typeof tree !== 'object' || tree === null) return;
    const node = tree as Node;
    if ('CopyStmt' in node) this.copyByQuery(node.CopyStmt);
    const level = tree as Level;
    const ctes = level.withClause ? this.addToCtes(level.withClause, outerCtes) : outerCtes;
    for (const [key, child] of Object.entries(tree)) if (key !== 'withClause') this.addTo(child, ctes);

    // At the top of FROM the filter goes into WHERE, since a join would hide unqualified system columns.
    for (const items of [level.fromClause, level.usingClause]) {
      items?.forEach((item, index) => {
        items[index] = this.writtenOut(item, ctes);
        restrict(level, this.filterOn(item, ctes));
      });
    }
    if ('JoinExpr' in node) {
      const join = node.JoinExpr;
      [join.larg, join.rarg] = [this.joinedToFilter(join.larg, ctes), this.joinedToFilter(join.rarg, ctes)];
    }
    if ('UpdateStmt' in node) restrict(node.UpdateStmt, this.filterFor(node.UpdateStmt.relation));
    if ('DeleteStmt' in node) restrict(node.DeleteStmt, this.filterFor(node.DeleteStmt.relation));
    if ('MergeStmt' in node) {
      const merge = node.MergeStmt;
      merge.sourceRelation = this.joinedToFilter(merge.sourceRelation, ctes);
      merge.joinCondition = both(merge.joinCondition, this.filterFor(merge.relation));
      // An unowned row matches nothing, which is just what such a clause looks for.
      for (const when of unwrapAll(merge.mergeWhenClauses, 'MergeWhenClause')) {
        if (when.matchKind === 'MERGE_WHEN_NOT_MATCHED_BY_SOURCE')
          when.condition = both(when.condition, this.filterFor(merge.relation));
      }
    }
  }

  private addToCtes({ ctes = [], recursive }: WithClause, outer: readonly string[]): string[] {
    const names = ctes.map((cte) => ('CommonTableExpr' in cte ? (cte.CommonTableExpr.ctename ?? '') : ''));
    ctes.forEach((cte, index) => this.addTo(cte, [...outer, ...(recursive ? names : names.slice(0, index))]));
    return [...outer, ...names];
  }

  /** A join to one row of no columns changes nothing but the rows, whichever side of an outer join it is on. */
  private joinedToFilter(item: Node | undefined, ctes: readonly string[]): Node | undefined {
    const quals = item && this.filterOn(item, ctes);
    if (!quals) return item && this.writtenOut(item, ctes);
    const rarg = {
      RangeSubselect: { subquery: { SelectStmt: select({}) }, alias: { aliasname: `pgyard_owned_${this.count}` } },
    };
    return { JoinExpr: { jointype: 'JOIN_INNER', larg: item, rarg, quals } };
  }

  private filterOn(item: Node, ctes: readonly string[]): Node | undefined {
    return this.filterFor(tableIn(item, ctes));
  }

  private filterFor(range: RangeVar | undefined): Node | undefined {
    const table = range && this.schema.relation(relationName(range));
    if (!table || placementOf(table, this.map).kind !== 'sharded') return undefined;
    if (this.definer && table.rowSecurity) {
      throw moveUnderWay(`the view "${this.definer.name}" applies row security as its owner, and needs a shard key`);
    }
    const { alias } = range;
    const columnSql = (own: string): string => {
      const name = strings(alias?.colnames)[table.columns.findIndex((column) => column.name === own)] ?? own;
      return (alias?.aliasname ? [alias.aliasname, name] : [table.schema, table.name, name])
        .map(quoteIdentifier)
        .join('.');
    };
    const sql = ownershipSql(table, columnSql, { schema: this.schema, map: this.map, shard: this.shard });
    if (sql === undefined) return undefined;
    this.count++;
    return expressionOf(sql);
  }

  /** A view over sharded tables as a subquery, with their filters. Any other item as it is. */
  private writtenOut(item: Node, ctes: readonly string[]): Node {
    const range = tableIn(item, ctes);
    const relation = range && this.schema.relation(relationName(range));
    // The server refuses a view that reaches itself.
    if (!relation?.view || this.expanding.has(relation)) return item;
    const { count, definer } = this;
    const subquery = structuredClone(relation.view.tree);
    this.expanding.add(relation);
    this.definer = relation.view.securityInvoker ? definer : relation;
    this.addTo(subquery, []);
    this.definer = definer;
    this.expanding.delete(relation);
    if (this.count === count) return item;
    return { RangeSubselect: { subquery, alias: range?.alias ?? { aliasname: relation.name } } };
  }

  private copyByQuery(copy: CopyStmt): void {
    const table = copy.relation && !copy.is_from ? this.schema.relation(relationName(copy.relation)) : undefined;
    if (!table || placementOf(table, this.map).kind !== 'sharded') return;
    const stored = table.columns.filter(({ generated }) => !generated).map(({ name }) => name);
    const targetList = (copy.attlist ? strings(copy.attlist) : stored).map((name) => target(column(name)));
    const fromClause = [{ RangeVar: { ...copy.relation, inh: undefined } }];
    copy.query = { SelectStmt: select({ targetList, fromClause }) };
    // The old syntax's bare HEADER has a value that the deparser leaves out.
    for (const option of copy.options ?? []) {
      if ('DefElem' in option && option.DefElem.arg && 'Boolean' in option.DefElem.arg) delete option.DefElem.arg;
    }
    delete copy.relation;
    delete copy.attlist;
  }
}

function tableIn(item: Node | undefined, ctes: readonly string[]): RangeVar | undefined {
  if (item && 'RangeTableSample' in item) return tableIn(item.RangeTableSample.relation, ctes);
  const range = item && 'RangeVar' in item ? item.RangeVar : undefined;
  return range && (range.schemaname !== undefined || !ctes.includes(range.relname ?? '')) ? range : undefined;
}

function restrict(level: Pick<UpdateStmt, 'whereClause'>, filter: Node | undefined): void {
  // The cursor has the filter, and CURRENT OF takes no other condition.
  if (filter && !(level.whereClause && 'CurrentOfExpr' in level.whereClause)) {
    level.whereClause = both(level.whereClause, filter);
  }
}

function both(left: Node | undefined, right: Node | undefined): Node | undefined {
  return combine('AND_EXPR', [left ?? [], right ?? []].flat());
}
