import { YardError } from '@pgyard/errors';
import type { Node } from 'libpg-query';
import type { RelayedTable } from '../analyse/effects';
import { checkCalls, checkRules } from '../placement/check-triggers';
import { isSharded } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Relation, Routine, Trigger } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { referencesOf } from '../sql/references';
import { BodyWalk } from './body-walk';
import { executedBy, type Executed } from './executed';
import { underHandlers } from './handlers';
import { homeInserts, type Obstacle } from './home-inserts';
import { missedRows } from './missed-rows';
import { UNKNOWN } from './variables';
import { triggersOf, writesOf, type Write } from './writes';

/**
 * Triggers, defaults, checks and rules run on the shard of their row. This follows a statement's writes through them,
 * and finds those that would look there for rows that are not.
 */
export class TriggerReach {
  /** The unlisted tables that triggers of sharded tables add rows to. */
  readonly relayed: RelayedTable[] = [];
  refusal: Error | undefined;
  /** With the ways in which it has been fired. */
  private readonly seen = new Map<Trigger, readonly string[]>();

  constructor(
    tree: Node,
    private readonly schema: SchemaSnapshot,
    private readonly context: PlanContext,
    private readonly usageOf: () => Usage,
  ) {
    for (const name of referencesOf(tree).targets) {
      const table = schema.relation(name);
      if (table) this.attempt(() => this.checkTable(table, !('DeleteStmt' in tree)));
    }
    const calls = this.walk();
    calls.callsIn(tree);
    const caught = underHandlers(calls.statements);
    this.follow({ tree, context }, false);
    for (const statement of calls.statements) this.follow(statement, caught.has(statement.routine));
  }

  private checkTable(table: Relation, makesRows: boolean): void {
    if (makesRows) checkCalls(table.name, isSharded(table, this.context.map), table.impliedCalls, this.usageOf);
    checkRules(table, this.context.map);
  }

  private follow({ tree, context }: Pick<Executed, 'tree' | 'context'>, isCaught: boolean): void {
    for (const write of tree ? writesOf(tree, context.schema) : []) {
      for (const trigger of triggersOf(write)) {
        const [ways, way] = [this.seen.get(trigger) ?? [], `${isCaught} ${write.maySkip}`];
        if (ways.includes(way)) continue;
        this.seen.set(trigger, [...ways, way]);
        for (const routine of this.schema.routines(trigger))
          if (routine.body) this.attempt(() => this.fire(write, trigger, routine, isCaught));
      }
    }
  }

  private fire({ table, maySkip = false }: Write, trigger: Trigger, routine: Routine, isUnderHandler: boolean): void {
    const isDeclared = this.usageOf().isDeclared(routine);
    const bodies = this.walk();
    bodies.enter(routine, []);
    const { statements, unread } = bodies;
    const [executed, caught] = [executedBy(statements), underHandlers(statements)];
    const isCaught = (one: Routine): boolean => isUnderHandler || caught.has(one);
    for (const statement of [...statements, ...executed]) this.follow(statement, isCaught(statement.routine));
    if (!isSharded(table, this.context.map)) {
      // A word in its body may only happen to be the name of a sharded table.
      const usage = this.usageOf();
      for (const { tree, context } of statements)
        usage.references({ ...referencesOf(tree), functions: [] }, undefined, context.schema);
      if (unread || usage.shardedTables.length > 0) checkCalls(table.name, false, [trigger], this.usageOf);
      return;
    }
    const [named] = this.usageOf().call(trigger).homeTables;
    const inserts = unread
      ? named && { table: named, why: unread }
      : homeInserts(statements, trigger, isDeclared, this.usageOf);
    if (Array.isArray(inserts)) this.relayed.push(...inserts);
    if (isDeclared) return;
    if (inserts && !Array.isArray(inserts)) throw usesHomeTable(trigger, table, inserts);
    const code = { bodies, executed, isCaught, addsHomeRows: !!inserts?.length };
    const why = missedRows({ trigger, routine, table, maySkip }, code, this.schema, this.context.map);
    if (why) throw usesOtherKeys(trigger, table, why);
  }

  private walk(): BodyWalk {
    return new BodyWalk(this.schema, this.context, {
      enters: (routine) =>
        routine.body !== undefined && routine.kind !== 'aggregate' && !this.usageOf().isDeclared(routine),
      argumentsIn: () => () => UNKNOWN,
    });
  }

  private attempt(check: () => void): void {
    try {
      check();
    } catch (error) {
      if (!(error instanceof YardError)) throw error;
      this.refusal ??= error;
    }
  }
}

function usesHomeTable({ name }: Trigger, table: Relation, obstacle: Obstacle): YardError {
  const other =
    obstacle.remedy === 'reference'
      ? 'make it a reference table'
      : 'let a row trigger only add rows to it with a plain INSERT';
  const isHarmless = obstacle.remedy === 'declare' ? 'needs no outcome of that INSERT' : 'never reaches that SQL';
  return new YardError(
    'PGYARD_TRIGGER_REACH',
    `${name}(), which is called for the rows of "${table.name}", may use "${obstacle.table}", which is only on the home shard, and ${obstacle.why}.`,
    `${other}, or shard both tables by the same key. If the function ${isHarmless}, declare functions: { ${name}: 'local' } (docs/functions.md#triggers).`,
  );
}

function usesOtherKeys({ name }: Trigger, table: Relation, why: string): YardError {
  return new YardError(
    'PGYARD_TRIGGER_REACH',
    `${name}(), which is called for the rows of "${table.name}", ${why}.`,
    `do that in a statement of its own, or write it in plain SQL with a condition on the shard key of NEW or OLD. If the rows are always on one shard, declare functions: { ${name}: 'local' } (docs/functions.md#triggers).`,
  );
}
