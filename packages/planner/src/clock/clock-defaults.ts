import type { InsertStmt, MergeWhenClause, Node, RangeVar, SelectStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import type { PlanContext } from '../placement/plan-context';
import type { Column, Relation, Schema } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { relationName } from '../sql/names';
import { listItems, resTargets, select, subquery, target } from '../sql/tree';
import { walk } from '../sql/walk';
import { momentsIn } from './pin-clock';

const known = new WeakMap<Relation, ReadonlyMap<string, Node>>();

/** The defaults of a table that ask for the time and that any writer may spell out, by the column's name. */
export function clockDefaults(table: Relation, schema: Schema): ReadonlyMap<string, Node> {
  const entryOf = ({ name, defaultSql, domainDefaultSql, insertWithheld }: Column): [string, Node][] => {
    const sql = insertWithheld ? undefined : (defaultSql ?? domainDefaultSql);
    const tree = sql === undefined ? undefined : expressionOf(sql);
    return tree && momentsIn(tree, schema).size > 0 ? [[name, tree]] : [];
  };
  const defaults = known.get(table) ?? new Map(table.columns.flatMap(entryOf));
  known.set(table, defaults);
  return defaults;
}

/** Changes a tree in place, so that it says itself what those defaults would give. */
export function spellOutClockDefaults(tree: Node, context: PlanContext): void {
  const spelling = (range: RangeVar = {}): Spelling | undefined => {
    const table = context.schema.relation(relationName(range));
    const defaults = table && clockDefaults(table, context.schema);
    return table && defaults?.size ? new Spelling(table, defaults) : undefined;
  };
  const widthOf = (insert: InsertStmt): number | undefined => {
    const [source] = bind(tree, context).queries.get(insert)?.branches ?? [];
    return source && !source.open ? source.outputs.length : undefined;
  };
  walk(tree, {
    InsertStmt: (node) => spelling(node.relation)?.insert(node, () => widthOf(node)),
    UpdateStmt: (node) => spelling(node.relation)?.assignments(node.targetList),
    MergeStmt: (node) =>
      walk(node.mergeWhenClauses, { MergeWhenClause: (when) => spelling(node.relation)?.merge(when) }),
  });
}

class Spelling {
  constructor(
    private readonly table: Relation,
    private readonly defaults: ReadonlyMap<string, Node>,
  ) {}

  assignments(list: readonly Node[] | undefined): void {
    for (const assignment of resTargets(list)) {
      const { name, val } = assignment;
      const row = val && 'MultiAssignRef' in val ? val.MultiAssignRef : undefined;
      const fields = row?.source && 'RowExpr' in row.source ? row.source.RowExpr.args : undefined;
      // The parser gives each column of `(a, b) = (…)` its own copy of the row.
      const start = resTargets(list).indexOf(assignment) - (row?.colno ?? 1) + 1;
      const names = resTargets(list).map((other) => other.name ?? '');
      if (fields) this.fill(fields, names.slice(start), []);
      else if (val && 'SetToDefault' in val) assignment.val = this.defaults.get(name ?? '') ?? val;
    }
  }

  insert(insert: InsertStmt, widthOf: () => number | undefined): void {
    this.assignments(insert.onConflictClause?.targetList);
    const width = insert.cols?.length ?? (insert.selectStmt ? widthOf() : 0);
    if (width === undefined) return;
    const { list, names, missing } = this.columns(insert.cols, width);
    insert.selectStmt ??= { SelectStmt: select({ valuesLists: [{ List: { items: [] } }] }) };
    const source: SelectStmt = 'SelectStmt' in insert.selectStmt ? insert.selectStmt.SelectStmt : {};
    for (const row of source.valuesLists ?? []) this.fill(listItems(row), names, missing);
    if (missing.length === 0) return;
    insert.cols = list;
    const added = missing.map((value) => target(value));
    if (source.larg) {
      const all = target({ ColumnRef: { fields: [{ A_Star: {} }] } });
      const fromClause = [subquery(insert.selectStmt, 'pgyard_rows')];
      insert.selectStmt = { SelectStmt: select({ targetList: [all, ...added], fromClause }) };
    } else if (!source.valuesLists) source.targetList = [...(source.targetList ?? []), ...added];
  }

  merge(when: MergeWhenClause): void {
    if (when.commandType !== 'CMD_INSERT') return this.assignments(when.targetList);
    const { list, names, missing } = this.columns(when.targetList, when.values?.length ?? 0);
    this.fill((when.values ??= []), names, missing);
    if (missing.length > 0) when.targetList = list;
  }

  /** The column list with the missing columns at its end, the names that it had, and the defaults of those added. */
  private columns(given: Node[] | undefined, width: number): { list: Node[]; names: string[]; missing: Node[] } {
    const named = (name: string): Node => ({ ResTarget: { name } });
    const own = given ?? this.table.columns.slice(0, width).map(({ name }) => named(name));
    const names = resTargets(own).map(({ name = '' }) => name);
    const missing = [...this.defaults].filter(([name]) => !names.includes(name));
    const list = [...own, ...missing.map(([name]) => named(name))];
    return { list, names, missing: missing.map(([, value]) => value) };
  }

  private fill(row: Node[], names: readonly string[], missing: readonly Node[]): void {
    row.forEach((value, index) => {
      if ('SetToDefault' in value) row[index] = this.defaults.get(names[index] ?? '') ?? value;
    });
    row.push(...missing);
  }
}
