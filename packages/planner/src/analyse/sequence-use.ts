import type { InsertStmt, RangeVar } from 'libpg-query';
import type { Column } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { textOf } from '../sql/literal';
import { dottedName, relationName, strings } from '../sql/names';
import { contains, listItems, resTargets, withoutCasts } from '../sql/tree';
import { walk } from '../sql/walk';
import type { Statement } from './analysis';
import type { HiddenCode } from './hidden-code';

/** What a statement may do with sequences, erring towards more. Each is given by a name that casts to regclass. */
export interface SequenceUse {
  /** Those that the statement draws from as an INSERT or a COPY, which the router may do for it. */
  readonly ownDefaults: readonly string[];
  /** Those that its text names in nextval() or setval(). */
  readonly named: readonly string[];
  /** Those that it draws from in WITH, MERGE, SET, functions or triggers. */
  readonly others: readonly string[];
  /** It may draw from any. */
  readonly any: boolean;
  readonly sets: boolean;
  /** It calls setval() and draws nothing, so lastval() stays with the sequence that it was. */
  readonly onlySets: boolean;
  /** The more demanding of the two that it may call, anywhere. */
  readonly reads: 'currval' | 'lastval' | undefined;
}

export const NO_SEQUENCES: SequenceUse = {
  ownDefaults: [],
  named: [],
  others: [],
  any: false,
  sets: false,
  onlySets: false,
  reads: undefined,
};
export const ANY_SEQUENCE: SequenceUse = { ...NO_SEQUENCES, any: true };

export function sequenceUseOf(statement: Statement, schema: SchemaSnapshot, hidden: HiddenCode): SequenceUse {
  const trees = [statement, ...statement.parts].flatMap(({ parsed, action }) =>
    parsed && action.kind !== 'utility' && action.kind !== 'prepare' ? [parsed.tree] : [],
  );
  const called = new Set(statement.references.functions.map(({ name }) => name));
  const calls = (name: string): boolean => called.has(name) || hidden.words.has(name);
  const columnsOf = (range: RangeVar = {}): readonly Column[][] =>
    schema.relations(relationName(range)).map(({ columns }) => [...columns]);
  const ownDefaults: string[] = [];
  const named: string[] = [];
  const others = sequencesOf([...hidden.written].flatMap(({ columns }) => columns));
  const any = hidden.isDynamic || hidden.words.has('nextval') || hidden.words.has('setval');
  let isUnnamed = false;
  const setToDefault = (node: { relation?: RangeVar }, part: unknown): void => {
    if (contains(part, 'SetToDefault')) others.push(...sequencesOf(columnsOf(node.relation).flat()));
  };
  walk(trees, {
    InsertStmt: (node) => {
      const isOwn = trees.some((tree) => 'InsertStmt' in tree && tree.InsertStmt === node);
      (isOwn ? ownDefaults : others).push(
        ...sequencesOf(columnsOf(node.relation).flatMap((all) => leftOut(node, all))),
      );
      setToDefault(node, node.onConflictClause);
    },
    CopyStmt: ({ relation, is_from: isFrom, attlist }) => {
      const missing = columnsOf(relation)
        .flat()
        .filter(({ name }) => isFrom && attlist && !strings(attlist).includes(name));
      ownDefaults.push(...sequencesOf(missing));
    },
    UpdateStmt: (node) => setToDefault(node, node.targetList),
    MergeStmt: ({ relation }) => others.push(...sequencesOf(columnsOf(relation).flat())),
    FuncCall: ({ funcname, args: [first] = [] }) => {
      if (!['nextval', 'setval'].includes(dottedName(funcname).name)) return;
      const name = first && textOf(withoutCasts(first));
      if (name === undefined) isUnnamed = true;
      else named.push(name);
    },
  });
  const reads = calls('lastval') ? 'lastval' : calls('currval') ? 'currval' : undefined;
  const sets = calls('setval');
  const onlySets = sets && !calls('nextval') && !hidden.isDynamic && ownDefaults.length + others.length === 0;
  const use = { ownDefaults, named, others, any: any || isUnnamed, sets, onlySets, reads } as const;
  return use.any || reads || drawnBy(use).length > 0 ? use : NO_SEQUENCES;
}

export function drawnBy({ ownDefaults, named, others }: SequenceUse): string[] {
  return [...ownDefaults, ...named, ...others];
}

/** The columns that may get their defaults. */
function leftOut({ cols, selectStmt, override }: InsertStmt, all: readonly Column[]): Column[] {
  const rows = (selectStmt && 'SelectStmt' in selectStmt && selectStmt.SelectStmt.valuesLists?.map(listItems)) || [];
  const given = cols
    ? resTargets(cols).map(({ name }) => name)
    : all.slice(0, rows[0]?.length ?? 0).map(({ name }) => name);
  return all.filter(({ name }) => {
    const index = given.indexOf(name);
    return (
      index < 0 || override === 'OVERRIDING_USER_VALUE' || rows.some((row) => 'SetToDefault' in (row[index] ?? {}))
    );
  });
}

function sequencesOf(columns: readonly Column[]): string[] {
  return columns.flatMap(({ sequences }) => sequences ?? []);
}
