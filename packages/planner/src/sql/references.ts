import type { FuncCall, Node, RangeVar, SelectStmt } from 'libpg-query';
import { dottedName, relationName, type QualifiedName } from './names';
import { walk } from './walk';

/** Everything that a query names, whatever the scope. */
export interface References {
  /** Includes `targets`, and uses of CTEs. */
  readonly relations: readonly QualifiedName[];
  /** The tables that INSERT, UPDATE, DELETE or MERGE change. */
  readonly targets: readonly QualifiedName[];
  readonly cteNames: ReadonlySet<string>;
  readonly functions: readonly QualifiedName[];
  readonly operators: readonly QualifiedName[];
  readonly setConfigCalls: readonly FuncCall[];
  /** The names after a dot in column references. */
  readonly fields: ReadonlySet<string>;
  /** The cursor of WHERE CURRENT OF. */
  readonly currentOf: string | undefined;
  readonly locksRows: boolean;
  /** The highest `$n`. */
  readonly parameters: number;
  /** The table that SELECT INTO or CREATE TABLE AS makes. */
  readonly into: RangeVar | undefined;
}

export function referencesOf(tree: Node | readonly Node[]): References {
  const relations = new NameSet();
  const targets = new NameSet();
  const functions = new NameSet();
  const operators = new NameSet();
  const cteNames = new Set<string>();
  const setConfigCalls: FuncCall[] = [];
  const fields = new Set<string>();
  let currentOf: string | undefined;
  let locksRows = false;
  let parameters = 0;
  let into: RangeVar | undefined;

  const target = ({ relation }: { relation?: RangeVar }): void => {
    if (!relation) return;
    targets.add(relationName(relation));
    relations.add(relationName(relation));
  };
  const select = (node: SelectStmt): void => {
    into ??= node.intoClause?.rel;
    if (node.larg) select(node.larg);
  };
  const operator = (name: Node[] | undefined): void => {
    if (name) operators.add(dottedName(name));
  };
  walk(tree, {
    RangeVar: (node) => relations.add(relationName(node)),
    InsertStmt: target,
    UpdateStmt: target,
    DeleteStmt: target,
    MergeStmt: target,
    CopyStmt: (node) => {
      if (node.is_from) target(node);
      else if (node.relation) relations.add(relationName(node.relation));
    },
    SelectStmt: select,
    CreateTableAsStmt: (node) => (into ??= node.into?.rel),
    CommonTableExpr: (node) => cteNames.add(node.ctename ?? ''),
    LockingClause: (node) => {
      locksRows = true;
      // FOR UPDATE OF names aliases, which like CTEs are not in the catalog.
      walk(node.lockedRels, { RangeVar: (alias) => cteNames.add(alias.relname ?? '') });
    },
    CallStmt: (node) => functions.add(dottedName(node.funccall?.funcname)),
    FuncCall: (node) => {
      const name = dottedName(node.funcname);
      functions.add(name);
      if (name.name === 'set_config') setConfigCalls.push(node);
    },
    ParamRef: ({ number = 0 }) => (parameters = Math.max(parameters, number)),
    ColumnRef: (node) => node.fields?.[1] && fields.add(dottedName(node.fields).name),
    A_Indirection: (node) => fields.add(dottedName(node.indirection).name),
    CurrentOfExpr: (node) => (currentOf = node.cursor_name),
    A_Expr: (node) => operator(node.name),
    SubLink: (node) => operator(node.operName),
    SortBy: (node) => operator(node.useOp),
  });
  return {
    relations: relations.names,
    targets: targets.names,
    functions: functions.names,
    operators: operators.names,
    cteNames,
    setConfigCalls,
    fields,
    currentOf,
    locksRows,
    parameters,
    into,
  };
}

/** Like `relations`, but a table that a write changes counts only if it is named a second time. */
export function relationsReadBy(tree: Node): QualifiedName[] {
  const read: QualifiedName[] = [];
  walk(tree, { RangeVar: (range) => read.push(relationName(range)) });
  return read;
}

/** Every name in the references, without its schema. */
export function bareNames(references: References): string[] {
  return [...references.relations, ...references.functions, ...references.operators].map(({ name }) => name);
}

class NameSet {
  readonly names: QualifiedName[] = [];
  private readonly seen = new Set<string>();

  add(name: QualifiedName): void {
    const key = `${name.schema ?? ''}\0${name.name}`;
    if (this.seen.has(key)) return;
    this.seen.add(key);
    this.names.push(name);
  }
}
