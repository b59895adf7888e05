import type { DeleteStmt, Node, UpdateStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import type { Bound } from '../bind/bound';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import type { WriteByRow } from '../plan/write-plan';
import { referencesOf } from '../sql/references';
import { contains, integer, select, target, unwrap } from '../sql/tree';
import { ByRowParts } from './by-row-parts';
import { ExposedRows, isTable, usesSystemColumn, type Table } from './exposed-rows';
import { mergeByRow, type RowSteps } from './merge-by-row';
import { Obstacle, piecesOf } from './obstacle';
import { withoutOwnReturned } from './returned-system-columns';
import { FOUND, rowLock } from './row-id';

/** Any UPDATE, DELETE or MERGE as a read of its rows with their new values, and then writes of just those rows. */
export function prepareByRow(tree: Node, context: PlanContext): WriteByRow {
  const bound = withinStack(() => bind(tree, context));
  const table = targetOf(bound, tree);
  const firstSlot = referencesOf(tree).parameters + 1;
  const parts = new ByRowParts(bound, table, firstSlot);
  const exposed = new ExposedRows(bound, bound.root, [table]);
  const { withClause } = bound.root.body as UpdateStmt;
  const steps = 'MergeStmt' in tree ? mergeByRow(tree.MergeStmt, parts) : changeByRow(tree, parts);
  const { from, where, clause, writes, deletes } = steps;
  const { read, computed } = parts.values;
  const targetList = [target(exposed.id(table)), target(exposed.key(table)), target(clause, 'pgyard_clause'), ...read];
  const rows = select({ withClause, targetList, fromClause: from, whereClause: where });
  const afterRead = select({ targetList: computed, fromClause: [parts.found] });
  const strength = deletes ? 'FOR UPDATE OF t' : 'FOR NO KEY UPDATE OF t';
  return {
    kind: 'by-row',
    read: piecesOf({ SelectStmt: exposed.rewritten(rows, steps.qualified) }),
    isRepeatable: parts.isRepeatable([withClause, from, where, clause]),
    lock: rowLock(table.relation, table, strength, true),
    compute: computed.length > 0 ? piecesOf({ SelectStmt: afterRead }) : undefined,
    writes: writes.map(({ statement, clauses, inserts }) => ({ sql: piecesOf(statement), clauses, inserts })),
    command: 'MergeStmt' in tree ? 'MERGE' : deletes ? 'DELETE' : 'UPDATE',
    deletes,
    firstSlot,
  };
}

function changeByRow(tree: Node, parts: ByRowParts): RowSteps {
  const update = unwrap(tree, 'UpdateStmt');
  const { relation, whereClause, usingClause, returningClause } = parts.bound.root.body as DeleteStmt;
  const targetList = update && parts.assignments(update.targetList);
  const common = { relation, whereClause: parts.isFound, returningClause: parts.returning(returningClause) };
  const statement: Node = update
    ? { UpdateStmt: { ...common, targetList, fromClause: [parts.found] } }
    : { DeleteStmt: { ...common, usingClause: [parts.found] } };
  return {
    from: [parts.table.node, ...(update?.fromClause ?? usingClause ?? [])],
    where: whereClause,
    clause: integer(1),
    writes: [{ statement, clauses: [1], inserts: false }],
    deletes: !update,
  };
}

function targetOf({ root }: Bound, tree: Node): Table {
  const { target: table, ctes } = root;
  if (root.kind !== 'write' || ctes.some(({ node }) => !unwrap(node.ctequery, 'SelectStmt'))) {
    if (usesSystemColumn(ctes.flatMap(({ node }) => unwrap(node.ctequery, 'SelectStmt') ?? [])))
      throw new Obstacle(
        'it has a write in its WITH, and another query there uses a system column',
        'use the primary key, or put that query in the WHERE of the write: ctid IN (SELECT ctid FROM the same table …)',
      );
    throw new Obstacle(
      'a write in its WITH cannot run first: the rest could meet its changes by a write, a lock, a function, a view or a whole row, or it has rules, recursion, a collated expression or a system column',
      'run the parts as statements of their own, in one transaction',
    );
  }
  if (contains(tree, (node) => unwrap(node, 'RangeSubselect')?.alias?.aliasname === FOUND))
    throw new Obstacle(
      'its RETURNING needs the rows or functions of another shard',
      'return plain columns, and do the rest in a statement of its own',
    );
  if (!isTable(table) || table.relation.hasRules)
    throw new Obstacle('it writes through a view or a rule, or to a foreign table', 'write to the table itself');
  if (referencesOf(tree).currentOf !== undefined)
    throw new Obstacle('it has WHERE CURRENT OF', 'name the row by its primary key');
  const { returningClause, ...rest } = withoutOwnReturned(tree, table);
  if (usesSystemColumn(rest))
    throw new Obstacle(
      'it uses a system column, which means another row on each shard',
      'use the primary key, or WHERE ctid IN (SELECT ctid FROM the same table …)',
    );
  if (usesSystemColumn(returningClause))
    throw new Obstacle(
      'its RETURNING has a system column other than the tableoid, ctid or xmin of the changed row',
      'leave that column out',
    );
  // A write that reads no column is not subject to the policies for SELECT, which our read would be.
  if (table.relation.rowSecurity && !table.wholeRow && table.columns.every(({ term }) => term.uses === 0))
    throw new Obstacle(
      'it may change rows that row security does not let it read',
      'add a condition on any column of the table',
    );
  return table;
}
