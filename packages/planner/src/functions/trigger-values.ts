import type { A_Expr, Node } from 'libpg-query';
import { bind } from '../bind/bind';
import type { PlanContext } from '../placement/plan-context';
import type { Program, Variable } from '../schema/program';
import type { Relation, Routine, Trigger } from '../schema/schema';
import { dottedName, type QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, nameList, parameter, rewrite, select, target, unwrap } from '../sql/tree';
import { walk } from '../sql/walk';
import type { BodyStatement } from './body-walk';
import { argumentsOf } from './inline';
import { choicesOf, mayBeSetByCall, VariableNames } from './variables';

export interface Firing {
  readonly trigger: Trigger;
  readonly routine: Routine;
  readonly table: Relation;
  readonly maySkip: boolean;
}

/** A statement that a trigger may run, with a parameter for each variable and for each value that it compares with. */
export interface TracedStatement {
  readonly tree: Node;
  readonly body: Body;
}

interface Body {
  readonly routine: Routine;
  readonly program: Program;
  readonly context: PlanContext;
  readonly names: VariableNames;
  isTransitionTable(name: QualifiedName): boolean;
}

/** One place that such a parameter may get its value from. */
export type Origin =
  /** Of NEW or OLD. After a BEFORE trigger NEW may be changed or skipped, so that no constraint ever checks the value. */
  | { readonly kind: 'field'; readonly name: string; readonly isChecked: boolean }
  | { readonly kind: 'expression'; readonly statement: TracedStatement; readonly node: Node }
  | { readonly kind: 'output'; readonly statement: TracedStatement; readonly column: number | string }
  | { readonly kind: 'unknown' };

interface Slot {
  readonly body: Body;
  readonly variable: Variable;
  readonly field: string | undefined;
}

const UNKNOWN_ORIGIN: Origin = { kind: 'unknown' };
/** A bit of `pg_trigger.tgtype`. */
const BEFORE = 2;

/** Traces the values in a trigger's statements, and in those of the functions that it calls, back to their origins. */
export class TriggerValues {
  readonly statements: TracedStatement[] = [];
  /** By the number of their parameter, less one. */
  private readonly values: { readonly slot?: Slot; origins?: Origin[] }[] = [];

  constructor(
    private readonly firing: Firing,
    walked: readonly BodyStatement[],
  ) {
    const seen: BodyStatement[] = [];
    for (const one of walked) {
      if (seen.some(({ routine, context }) => routine === one.routine && context === one.context)) continue;
      seen.push(one);
      const body = this.bodyOf(one);
      for (const tree of body.program.trees) this.statements.push(this.traced(body.names.inStatement(tree), body));
    }
  }

  originsOf(number: number): readonly Origin[] {
    const value = this.values[number - 1];
    return value ? (value.origins ??= value.slot ? this.assignedTo(value.slot) : []) : [UNKNOWN_ORIGIN];
  }

  private bodyOf({ routine, program, context: outer }: BodyStatement): Body {
    const { trigger, table } = this.firing;
    const isTransitionTable = ({ schema, name }: QualifiedName): boolean =>
      routine === this.firing.routine && schema === undefined && trigger.transitionTables.includes(name);
    const context: PlanContext = {
      ...outer,
      schema: {
        relation: (name) => (isTransitionTable(name) ? table : outer.schema.relation(name)),
        routines: (name) => outer.schema.routines(name),
        operators: (name) => outer.schema.operators(name),
      },
    };
    const names = new VariableNames(program, context, (variable, field) => this.parameterOf({ body, variable, field }));
    const body: Body = { routine, program, context, names, isTransitionTable };
    return body;
  }

  private parameterOf(wanted: Slot): Node {
    const at = this.values.findIndex(
      ({ slot }) => slot?.body === wanted.body && slot.variable === wanted.variable && slot.field === wanted.field,
    );
    return parameter(at < 0 ? this.values.push({ slot: wanted }) : at + 1);
  }

  private assignedTo({ body, variable, field }: Slot): Origin[] {
    const { routine, program, context, names } = body;
    const isRow = routine === this.firing.routine && ['new', 'old'].some((n) => program.variables.get(n) === variable);
    const isSetAlone = field !== undefined && variable.setFields.includes(field);
    if (isRow) {
      const isPending = (this.firing.trigger.events & BEFORE) !== 0 && program.variables.get('new') === variable;
      const isChecked = !isPending || !(isSetAlone || program.returnsNull || this.firing.maySkip);
      return [field === undefined ? UNKNOWN_ORIGIN : { kind: 'field', name: field, isChecked }];
    }
    if (isSetAlone || mayBeSetByCall(variable, context.schema)) return [UNKNOWN_ORIGIN];
    return variable.sources.flatMap((source): Origin[] => {
      if (source === undefined) return [UNKNOWN_ORIGIN];
      if (typeof source === 'number') return this.argumentsFor(body, source).flatMap((one) => this.fieldOf(one, field));
      if (!('query' in source)) return this.fieldOf(this.alone(names.inExpression(source), body), field);
      const column = source.position === undefined ? field : field === undefined ? source.position : undefined;
      if (column === undefined) return [UNKNOWN_ORIGIN];
      return [{ kind: 'output', statement: this.traced(names.inStatement(source.query), body), column }];
    });
  }

  /** What each call of the function gives its parameter at this position. */
  private argumentsFor({ routine, program }: Body, position: number): Origin[] {
    const origins: Origin[] = [];
    for (const statement of this.statements) {
      walk(statement.tree, {
        FuncCall: (call) => {
          const isMeant = statement.body.context.schema.routines(dottedName(call.funcname)).includes(routine);
          const node = isMeant ? argumentsOf(call, program)?.[position] : undefined;
          if (node) origins.push({ kind: 'expression', statement, node });
        },
      });
    }
    return origins.length > 0 ? origins : [UNKNOWN_ORIGIN];
  }

  private fieldOf(record: Origin, field: string | undefined): Origin[] {
    if (field === undefined || record.kind !== 'expression') return [record];
    return choicesOf(record.node).map((choice) => {
      const slot = this.values[(unwrap(choice, 'ParamRef')?.number ?? 0) - 1]?.slot;
      return slot && slot.field === undefined
        ? { ...record, node: this.parameterOf({ ...slot, field }) }
        : UNKNOWN_ORIGIN;
    });
  }

  private alone(expression: Node, body: Body): Origin & { kind: 'expression' } {
    const node = this.traced(expression, body).tree;
    return { kind: 'expression', statement: { tree: selectOf(node), body }, node };
  }

  /** Pruning takes a parameter for a value, but not a subquery or a COALESCE, so each of those becomes one. */
  private traced(tree: Node, body: Body): TracedStatement {
    const { cteNames } = referencesOf(tree);
    const standsAlone = (node: Node): boolean =>
      !referencesOf(node).relations.some(({ name }) => cteNames.has(name)) && !usesOuterColumns(node, body.context);
    const operand = (node: Node): Node => {
      if ('List' in node) return { List: { items: node.List.items?.map(operand) } };
      if ('RowExpr' in node) return { RowExpr: { ...node.RowExpr, args: node.RowExpr.args?.map(operand) } };
      if (!standsAlone(node)) return rewrite(node, comparison);
      const origin = this.alone(node, body);
      if (!('ParamRef' in node)) this.statements.push(origin.statement);
      return parameter(this.values.push({ origins: [origin] }));
    };
    const comparison = (node: Node): Node | undefined => {
      const test = unwrap(node, 'A_Expr') ?? inSetOperation(node, standsAlone);
      const { name, lexpr, rexpr } = test ?? {};
      if (!lexpr || !rexpr || dottedName(name).name !== '=') return undefined;
      return { A_Expr: { ...test, lexpr: operand(lexpr), rexpr: operand(rexpr) } };
    };
    return { tree: rewrite(tree, comparison), body };
  }
}

/** `x IN (… UNION …)` as `x = ANY (ARRAY(…))`, since pruning draws no facts from a set operation. */
function inSetOperation(node: Node, standsAlone: (node: Node) => boolean): A_Expr | undefined {
  const { subLinkType, testexpr, operName = nameList('='), subselect } = unwrap(node, 'SubLink') ?? {};
  if (subLinkType !== 'ANY_SUBLINK' || !unwrap(subselect, 'SelectStmt')?.larg || unwrap(testexpr, 'RowExpr'))
    return undefined;
  const rexpr: Node = { SubLink: { subLinkType: 'ARRAY_SUBLINK', subselect } };
  return standsAlone(rexpr) ? { kind: 'AEXPR_OP_ANY', name: operName, lexpr: testexpr, rexpr } : undefined;
}

function selectOf(expression: Node): Node {
  return { SelectStmt: select({ targetList: [target(expression)] }) };
}

function usesOuterColumns(expression: Node, context: PlanContext): boolean {
  if (!contains(expression, 'SubLink')) return contains(expression, 'ColumnRef');
  return [...bind(selectOf(expression), context).references.values()].some(({ kind }) => kind === 'unknown');
}
