import type { JoinType, MergeStmt, MergeWhenClause, Node, ReturningClause } from 'libpg-query';
import { leavesOf, termOf } from '../bind/bound';
import { survey } from '../prune/survey';
import { nameOf } from '../read/select-list';
import { expressionOf } from '../sql/fragments';
import { strings } from '../sql/names';
import {
  builtInType,
  cast,
  column,
  combine,
  contains,
  integer,
  operate,
  rewrite,
  select,
  subquery,
  target,
  unwrapAll,
  visit,
} from '../sql/tree';
import type { ByRowParts } from './by-row-parts';
import {} from './exposed-rows';
import type { Guard } from './new-values';
import { Obstacle } from './obstacle';
import { aliasOf, FOUND, lastName } from './row-id';

/** What a write by row reads, in the caller's terms, and the statements that follow. */
export interface RowSteps {
  readonly from: Node[];
  readonly where: Node | undefined;
  /** The number of the WHEN clause that a row falls under. */
  readonly clause: Node;
  readonly writes: readonly { readonly statement: Node; readonly clauses: number[]; readonly inserts: boolean }[];
  readonly deletes: boolean;
  /** Names that would be ambiguous in the read, and what they mean. */
  readonly qualified?: ReadonlyMap<Node, Node>;
}

const BY_SOURCE = 'MERGE_WHEN_NOT_MATCHED_BY_SOURCE';
const BY_TARGET = 'MERGE_WHEN_NOT_MATCHED_BY_TARGET';
const TRUE: Node = { A_Const: { boolval: { boolval: true } } };

/** The rows that are there get one MERGE, whose server reports a row that is matched twice. New ones get INSERTs. */
export function mergeByRow(merge: MergeStmt, parts: ByRowParts): RowSteps {
  const { relation } = merge;
  const whens = unwrapAll(merge.mergeWhenClauses, 'MergeWhenClause');
  const has = (kind: string): boolean => whens.some(({ matchKind }) => matchKind === kind);
  if (
    survey(
      parts.bound,
      whens.map(({ condition }) => condition),
    ).volatileCalls.length > 0
  )
    throw new Obstacle('a WHEN condition calls a volatile function', 'call it in the source of the MERGE');
  const args = whens.map((when, at): Node => {
    const expr = combine('AND_EXPR', [kindTest(when, has(BY_SOURCE)), ...(when.condition ? [when.condition] : [])]);
    return { CaseWhen: { expr, result: integer(at + 1) } };
  });
  const clause: Node = { CaseExpr: { args } };
  const isClause = (number: number): Node => operate(column(FOUND, 'pgyard_clause'), '=', integer(number));
  const guards = (number: number): [Guard, Guard] => [
    onlyIf(operate(clause, '=', integer(number))),
    onlyIf(isClause(number)),
  ];
  const numbered = whens.map((when, at) => ({ when, number: at + 1 }));
  const changes = numbered.filter(({ when }) => when.commandType === 'CMD_UPDATE' || when.commandType === 'CMD_DELETE');
  const returningClause = parts.returning(merge.returningClause);

  const mergeWhenClauses = changes.map(({ when, number }): Node => {
    const targetList = when.targetList && parts.assignments(when.targetList, ...guards(number));
    return { MergeWhenClause: { ...when, matchKind: 'MERGE_WHEN_MATCHED', condition: isClause(number), targetList } };
  });
  const change = {
    relation,
    sourceRelation: parts.found,
    joinCondition: parts.isFound,
    mergeWhenClauses,
    returningClause,
  };
  const inserts = numbered
    .filter(({ when }) => when.commandType === 'CMD_INSERT')
    .map(({ when, number }) => ({
      statement: insertOf(merge, when, parts, guards(number), returningClause),
      clauses: [number],
      inserts: true,
    }));
  const clauses = changes.map(({ number }) => number);
  if (changes.length + inserts.length === 0 && returningClause)
    throw new Obstacle('it has RETURNING and no clause that changes a row', 'leave RETURNING out');
  return {
    from: [joinOf(merge, parts, has(BY_SOURCE), has(BY_TARGET))],
    where: undefined,
    clause,
    writes: [
      ...(changes.length > 0 ? [{ statement: { MergeStmt: change }, clauses, inserts: false }] : []),
      ...inserts,
    ],
    deletes: whens.some(({ commandType }) => commandType === 'CMD_DELETE'),
    qualified: qualifiedNames(whens, parts),
  };
}

function kindTest({ matchKind }: MergeWhenClause, keepsTarget: boolean): Node {
  if (matchKind === BY_TARGET) return expressionOf('pgyard_id_1 IS NULL') as Node;
  if (matchKind === BY_SOURCE) return expressionOf('pgyard_has_source IS NULL') as Node;
  return expressionOf(`pgyard_id_1 IS NOT NULL${keepsTarget ? ' AND pgyard_has_source' : ''}`) as Node;
}

function onlyIf(expr: Node): Guard {
  return (result) => ({ CaseExpr: { args: [{ CaseWhen: { expr, result } }] } });
}

function joinOf(merge: MergeStmt, { table }: ByRowParts, keepsTarget: boolean, keepsSource: boolean): Node {
  const mark = subquery({ SelectStmt: select({ targetList: [target(TRUE, 'pgyard_has_source')] }) }, 'pgyard_mark');
  const marked: Node = { JoinExpr: { jointype: 'JOIN_INNER', larg: merge.sourceRelation, rarg: mark, quals: TRUE } };
  const withTarget: JoinType = keepsSource ? 'JOIN_FULL' : 'JOIN_RIGHT';
  const jointype = keepsTarget ? withTarget : keepsSource ? 'JOIN_LEFT' : 'JOIN_INNER';
  const larg = keepsTarget ? marked : merge.sourceRelation;
  return { JoinExpr: { jointype, larg, rarg: table.node, quals: merge.joinCondition } };
}

function insertOf(
  { relation }: MergeStmt,
  { targetList, values = [], override }: MergeWhenClause,
  parts: ByRowParts,
  guards: [Guard, Guard],
  returning: ReturningClause | undefined,
): Node {
  if (contains(returning, (node) => 'ColumnRef' in node && strings(node.ColumnRef.fields)[0] === FOUND))
    throw new Obstacle('it inserts, and its RETURNING has columns of its source', "return only the target's columns");
  const names = targetList ?? parts.table.relation.columns.map(({ name }): Node => ({ ResTarget: { name } }));
  const given = values.flatMap((value, at) => ('SetToDefault' in value ? [] : [{ value, name: names[at] as Node }]));
  const list = given.map(({ value }) => target(parts.values.value(value, ...guards)));
  const action = cast({ A_Const: { sval: { sval: 'INSERT' } } }, builtInType('text'));
  return {
    InsertStmt: {
      ...{ relation, override, cols: given.map(({ name }) => name) },
      selectStmt: { SelectStmt: select({ targetList: list, fromClause: [parts.found] }) },
      returningClause: rewrite(returning, (node) => ('MergeSupportFunc' in node ? action : undefined)),
    },
  };
}

/** A NOT MATCHED clause sees one side only, so a name that both have is not ambiguous there. */
function qualifiedNames(whens: readonly MergeWhenClause[], { bound, table }: ByRowParts): Map<Node, Node> {
  const names = new Map<Node, Node>();
  const sources = bound.root.from.flatMap(leavesOf).filter((source) => source !== table);
  for (const when of whens.filter(({ matchKind }) => matchKind !== 'MERGE_WHEN_MATCHED')) {
    visit(when, (node) => {
      const reference =
        'ColumnRef' in node && node.ColumnRef.fields?.length === 1 && bound.references.get(node.ColumnRef);
      const name = lastName(node) ?? '';
      if (!reference || reference.query !== bound.root || !table.columns.some((one) => one.name === name)) return;
      const term = termOf(bound, node);
      const source = sources.find(({ columns, open }) => (term ? columns.some((one) => one.term === term) : open));
      const alias = when.matchKind === BY_SOURCE ? aliasOf(table.range) : source && nameOf(source);
      if (alias !== undefined) names.set(node, column(alias, name));
    });
  }
  return names;
}
