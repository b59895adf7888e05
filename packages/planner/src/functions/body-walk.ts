import type { FuncCall, Node } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import { defaultsOf, programOf, type Program } from '../schema/program';
import type { Routine, Schema } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { dottedName } from '../sql/names';
import { shapeOf } from '../sql/tree';
import { walk } from '../sql/walk';
import { argumentsOf, Inlining } from './inline';

/** One statement that a call may run, with the call's arguments in it. */
export interface BodyStatement {
  readonly tree: Node;
  readonly routine: Routine;
  readonly program: Program;
  /** Its names resolve by this. */
  readonly context: PlanContext;
}

export interface WalkRules {
  /** Whether to read the body. */
  enters(routine: Routine): boolean;
  /** What to hand on in the place of each argument in the tree. */
  argumentsIn(tree: Node, context: PlanContext): (argument: Node) => Node;
}

const MAX_STATEMENTS = 2000;
const MAX_DEPTH = 16;

/** Collects the statements of functions, and of those that they call. Every overload that could be meant counts. */
export class BodyWalk {
  readonly statements: BodyStatement[] = [];
  /** Why there may be more. */
  unread: string | undefined;
  /** The functions that were to be read, and could not be. */
  readonly skipped: Routine[] = [];
  private readonly seen = new Map<Routine, Set<string>>();
  private readonly ownPath: PlanContext;

  constructor(
    private readonly schema: SchemaSnapshot,
    private readonly context: PlanContext,
    readonly rules: WalkRules,
  ) {
    this.ownPath = { ...context, schema: this.underAnyPath() };
  }

  callsIn(tree: Node, context = this.context, depth = 0): void {
    const calls: [FuncCall, Routine][] = [];
    walk(tree, {
      FuncCall: (call) => {
        for (const routine of this.schema.routines(dottedName(call.funcname)))
          if (this.rules.enters(routine)) calls.push([call, routine]);
      },
    });
    if (calls.length === 0) return;
    const handOn = this.rules.argumentsIn(tree, context);
    for (const [call, routine] of calls) {
      const program = programOf(routine);
      const given = program ? argumentsOf(call, program) : [];
      if (given) this.enter(routine, given.map(handOn), context, depth);
    }
  }

  enter(routine: Routine, given: Node[], outer = this.context, depth = 0): void {
    const program = programOf(routine);
    if (routine.body?.dynamic) this.unread ??= `${routine.name}() builds SQL at run time`;
    const isTooMuch = depth > MAX_DEPTH || this.statements.length > MAX_STATEMENTS;
    if (!program || isTooMuch) {
      this.unread ??= `pgyard cannot read ${routine.name}()`;
      return void this.skipped.push(routine);
    }
    const context = program.setsPath ? this.ownPath : outer;
    const [seen, shape] = [
      this.seen.get(routine) ?? new Set<string>(),
      `${context === this.ownPath} ${shapeOf(given)}`,
    ];
    if (seen.has(shape)) return;
    this.seen.set(routine, seen.add(shape));
    const trees = new Inlining(program, given, context).trees;
    for (const tree of [...trees, defaultsOf(program)]) {
      this.statements.push({ tree, routine, program, context });
      this.callsIn(tree, context, depth + 1);
    }
  }

  /** For a function that sets its own search_path: a name is known only if one table has it. */
  private underAnyPath(): Schema {
    const { schema } = this;
    return {
      routines: (name) => schema.routines(name),
      operators: (name) => schema.operators(name),
      relation: (name) => {
        const [only, other] = schema
          .relations(name)
          .filter((one) => name.schema ?? one.schema !== 'information_schema');
        if (other) this.unread ??= `"${name.name}" is in several schemas, and a function sets its own search_path`;
        return only;
      },
    };
  }
}
