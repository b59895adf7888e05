import { YardError } from '@pgyard/errors';
import type { LockClauseStrength, Node } from 'libpg-query';
import { isLimited, leavesOf, type Bound, type Query, type Source } from '../bind/bound';
import type { PlanContext } from '../placement/plan-context';
import type { Plan, Planning } from '../plan/plan';
import type { LockingRead, StagedWrite, WritePlan } from '../plan/write-plan';
import { Footprint } from '../prune/footprint';
import { inMapOrder } from '../prune/shards-of';
import { survey } from '../prune/survey';
import { prepareRead } from '../read/prepare-read';
import { refusal } from '../read/refusal';
import { nameOf } from '../read/select-list';
import { rowWindow } from '../read/whole-select';
import type { ParsedStatement } from '../sql/parse';
import { referencesOf } from '../sql/references';
import { builtInType, cast, contains, NULL, parameter, select, target, unwrapAll, visit } from '../sql/tree';
import { ExposedRows, isTable, usesSystemColumn, withoutStars } from './exposed-rows';
import { hasSideEffects } from './new-values';
import { Obstacle, orObstacle, piecesOf } from './obstacle';
import { hasOrderedLocks, withoutWaits } from './ordered-locks';
import { once } from './prepare-insert';
import { rowLock } from './row-id';
import { inputOf, stage, type Input } from './stage';

/** Strongest first. */
const STRENGTHS: readonly (readonly [LockClauseStrength, string])[] = [
  ['LCS_FORUPDATE', 'UPDATE'],
  ['LCS_FORNOKEYUPDATE', 'NO KEY UPDATE'],
  ['LCS_FORSHARE', 'SHARE'],
  ['LCS_FORKEYSHARE', 'KEY SHARE'],
];
const WHEN_LOCKED = { LockWaitBlock: 'wait', LockWaitSkip: 'skip', LockWaitError: 'fail' } as const;
const WAIT_SQL = { wait: '', skip: ' SKIP LOCKED', fail: ' NOWAIT' };

/** Plans a SELECT that locks rows. Where shards cannot tell alone which rows those are, the router picks them. */
export function prepareLockingRead(statement: ParsedStatement, context: PlanContext): Planning {
  const { tree } = statement;
  const usual = prepareRead(statement, context);
  const footprint = once(() => new Footprint(tree, context));
  const inSteps = once(() =>
    orObstacle(() => stageLocks(footprint().bound, tree) ?? lockingRead(footprint().bound, tree)),
  );
  const planOf = (write: StagedWrite | LockingRead, values: readonly unknown[]): WritePlan => {
    const reason = 'its rows are picked from all its shards first, and then locked';
    return { kind: 'write', shards: inMapOrder(context.map, footprint().shards(values)), reason, write };
  };
  const isOrdered = once(() => hasOrderedLocks(footprint().bound, tree) && !hasColumnGrants(footprint()));
  const noWaitSql = once(() => (hasSideEffects(footprint().bound, tree) ? undefined : withoutWaits(tree)));
  return (values): Plan => {
    try {
      const plan = usual(values);
      const write = plan.kind === 'scatter' && isOrdered() ? inSteps() : undefined;
      if (plan.kind !== 'scatter' || !write || write instanceof Obstacle) return plan;
      return { ...plan, orderedLocks: { noWaitSql: noWaitSql(), inSteps: planOf(write, values) } };
    } catch (error) {
      if (!(error instanceof YardError) || error.code !== 'PGYARD_SCATTER_LOCK') throw error;
    }
    const write = inSteps();
    if (write instanceof Obstacle)
      throw refusal('locking', `its rows cannot be picked first and then locked, since ${write.message}`, write.wayOut);
    return planOf(write, values);
  };
}

/** Row ids take SELECT on the whole table, which a role with rights to some columns may lack. */
function hasColumnGrants({ whole }: Footprint): boolean {
  return whole.relations.some(({ relation }) => relation?.columns.some(({ hasGrants }) => hasGrants));
}

/** A subquery with a limit of its own takes its locks as a step before the rest. */
function stageLocks(bound: Bound, tree: Node): StagedWrite | undefined {
  const inputs: Input[] = [];
  visit(tree, (node) => {
    const level = 'SelectStmt' in node && node !== tree ? bound.queries.get(node.SelectStmt) : undefined;
    if (!level?.select.lockingClause) return true;
    return !inputs.push(lockingInput(bound, level, node));
  });
  return inputs.length > 0 ? stage(tree, inputs) : undefined;
}

function lockingInput(bound: Bound, level: Query, node: Node): Input {
  if (bound.root.ctes.some((cte) => cte.query === level && cte.references === 0))
    throw new Obstacle('nothing reads the query of its WITH that locks rows', 'leave that query out, or read it');
  if (survey(bound, node).outerReferences.length > 0)
    throw new Obstacle(
      'a subquery that locks rows uses columns of the query around it',
      'read the values of those columns first, and lock the rows in a statement that takes them as parameters',
    );
  if (isLimited(bound.root) && !isLimited(level))
    throw new Obstacle(
      'a LIMIT or OFFSET outside the subquery that locks rows decides how many it locks',
      'put the LIMIT in that subquery, beside its locking clause',
    );
  if (usesSystemColumn(node))
    throw new Obstacle('a subquery that locks rows uses a system column', 'use the primary key');
  const input = inputOf(bound, node);
  if (input) return input;
  if (survey(bound, node).outerCtes.length > 0)
    throw new Obstacle(
      'a subquery that locks rows reads a query of the WITH around it',
      'move that query into a WITH of the subquery itself',
    );
  throw new Obstacle(
    'a subquery that locks rows gives an expression, which could lose its collation',
    'let it give plain columns, and work the expression out outside it',
  );
}

function lockingRead(bound: Bound, tree: Node): LockingRead {
  const { root } = bound;
  const { lockingClause, limitCount, limitOffset, limitOption, targetList, ...rest } = root.select;
  if (limitOption === 'LIMIT_OPTION_WITH_TIES') throw new Obstacle('it has WITH TIES', 'use LIMIT');
  if (hasSideEffects(bound, tree))
    throw new Obstacle(
      'it calls a volatile function, which would run for other rows too',
      'lock the rows in a subquery that has the ORDER BY and the LIMIT, and call it outside. A condition there may leave fewer rows than the LIMIT',
    );
  if (usesSystemColumn([rest.fromClause, rest.whereClause, rest.withClause]))
    throw new Obstacle('it picks rows by a system column', 'use the primary key');
  const clauses = unwrapAll(lockingClause, 'LockingClause');
  const [policy = 'LockWaitBlock', another] = new Set(clauses.map(({ waitPolicy }) => waitPolicy));
  if (another) throw new Obstacle('its locking clauses differ in SKIP LOCKED or NOWAIT', 'give them all the same');
  const whenLocked = WHEN_LOCKED[policy];

  const locked = root.from.flatMap(leavesOf).flatMap((source) => {
    const own = clauses.filter(({ lockedRels }) =>
      lockedRels ? unwrapAll(lockedRels, 'RangeVar').some(({ relname }) => relname === nameOf(source)) : true,
    );
    const [, strength] = STRENGTHS.find(([name]) => own.some((clause) => clause.strength === name)) ?? [];
    if (!strength || source.kind === 'cte' || source.kind === 'function') return [];
    if (source.kind === 'subquery' && !contains(source.node, 'RangeVar')) return [];
    if (!isTable(source) || root.from.flatMap(nullable).includes(source))
      throw new Obstacle(
        'it locks rows of a view, a subquery or the nullable side of an outer join',
        'name only tables with OF, or put the locking clause and the limit inside the subquery',
      );
    return [{ table: source, clause: `FOR ${strength} OF t${WAIT_SQL[whenLocked]}` }];
  });
  if (locked.length === 0)
    throw new Obstacle('its locks are within a view or a set operation', 'lock the rows of the table itself');
  const tables = locked.map(({ table }) => table);
  const exposed = new ExposedRows(bound, root, tables);
  const firstSlot = referencesOf(tree).parameters + 1;
  const ids = tables.flatMap((table) => [target(exposed.id(table)), target(exposed.key(table))]);
  const candidates = exposed.rewritten({ ...rest, targetList: [...withoutStars(bound, root, targetList), ...ids] });
  const counts = [limitCount, limitOffset].map((count) => target(cast(count ?? NULL, builtInType('int8'))));
  return {
    kind: 'lock',
    candidates: piecesOf({
      SelectStmt: { ...candidates, limitCount: parameter(firstSlot), limitOption: 'LIMIT_OPTION_COUNT' },
    }),
    locks: locked.map(({ table, clause }) => rowLock(table.relation, table, clause, whenLocked !== 'skip')),
    whenLocked,
    window: rowWindow(root.select),
    readWindow: piecesOf({ SelectStmt: select({ withClause: rest.withClause, targetList: counts }) }),
    firstSlot,
  };
}

function nullable(source: Source): Source[] {
  if (source.kind !== 'join') return [];
  const { left, right, join } = source;
  const side = (one: Source, preserving: string): Source[] =>
    join.jointype === 'JOIN_INNER' || join.jointype === preserving ? nullable(one) : leavesOf(one);
  return [...side(left, 'JOIN_LEFT'), ...side(right, 'JOIN_RIGHT')];
}
