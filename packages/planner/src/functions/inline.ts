import type { FuncCall, Node } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import type { Program, Variable } from '../schema/program';
import { dottedName } from '../sql/names';
import { cast, contains, shapeOf, unwrap, unwrapAll } from '../sql/tree';
import { choicesOf, mayBeSetByCall, UNKNOWN, VariableNames } from './variables';

/** What a call gives each parameter. Undefined if it cannot mean this function. */
export function argumentsOf(call: FuncCall, { parameters }: Program): Node[] | undefined {
  const args = (call.args ?? []).filter((arg) => !isVoidParameter(arg));
  const named = unwrapAll(args, 'NamedArgExpr');
  const positional = args.slice(0, args.length - named.length);
  if (positional.length > parameters.length && !parameters.some(({ isVariadic }) => isVariadic)) return undefined;
  if (!named.every(({ name }) => parameters.some((parameter) => parameter.name === name))) return undefined;
  const given = parameters.map(
    ({ name, fallback }, at) => positional[at] ?? named.find((one) => one.name === name)?.arg ?? fallback,
  );
  return given.every((node) => node !== undefined) ? given : undefined;
}

/** The server leaves such an argument out. That is how JDBC marks the places of a function's results. */
function isVoidParameter(node: Node | undefined): boolean {
  const { arg, typeName } = unwrap(node, 'TypeCast') ?? {};
  return dottedName(typeName?.names).name === 'void' && (unwrap(arg, 'ParamRef') !== undefined || isVoidParameter(arg));
}

/**
 * A function's statements with values in the place of its variables, so that they can be bound like any others. A
 * variable has a value only if all that assigns to it gives the same one. Before that it is NULL, which matches no key.
 */
export class Inlining {
  private readonly values = new Map<Variable, Node>();
  private readonly names: VariableNames;

  constructor(
    private readonly program: Program,
    private readonly given: readonly Node[],
    private readonly context: PlanContext,
  ) {
    this.names = new VariableNames(program, context, (variable, field) =>
      field === undefined ? this.valueOf(variable) : UNKNOWN,
    );
  }

  get trees(): Node[] {
    return this.program.trees.map((tree) => this.names.inStatement(tree));
  }

  private valueOf(variable: Variable): Node {
    const known = this.values.get(variable);
    if (known) return known;
    // It may be assigned from itself.
    this.values.set(variable, UNKNOWN);
    const values = variable.sources.map((source) => {
      if (typeof source === 'number') return this.given[source] ?? UNKNOWN;
      return !source || 'query' in source ? UNKNOWN : this.names.inExpression(source);
    });
    const only = mayBeSetByCall(variable, this.context.schema) ? undefined : theOnly(values);
    const value = only ? cast(only, variable.type) : UNKNOWN;
    this.values.set(variable, value);
    return value;
  }
}

/** The one literal or parameter that all of these are. */
function theOnly(nodes: readonly Node[]): Node | undefined {
  const [first, ...rest] = nodes.flatMap(choicesOf);
  const isPlain = !contains(first, (node) =>
    ['FuncCall', 'SubLink', 'ColumnRef', 'CaseTestExpr'].some((t) => t in node),
  );
  return isPlain && rest.every((node) => shapeOf(node) === shapeOf(first)) ? first : undefined;
}
