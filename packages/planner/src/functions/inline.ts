import type { ColumnRef, FuncCall, Node } from 'libpg-query';
import { bind } from '../bind/bind';
import { leavesOf } from '../bind/bound';
import type { PlanContext } from '../placement/plan-context';
import { programOf, type Program, type Variable } from '../schema/program';
import { strings } from '../sql/names';
import { cast, contains, isSameTree, queriesIn, rewrite, shapeOf, unwrap, unwrapAll, withoutCasts } from '../sql/tree';

/** Stands for a value that only the server will know. The parser never makes this node. */
export const UNKNOWN: Node = { CaseTestExpr: {} };

/** The same, for a value that may be either of two parameters or of two fields of a trigger's row. */
export const EITHER: Node = { CaseTestExpr: { typeId: 1 } };

export function isUnknown(node: Node): boolean {
  return 'CaseTestExpr' in node;
}

/** What a call gives each parameter. Undefined if it cannot mean this function. */
export function argumentsOf({ args = [] }: FuncCall, { parameters }: Program): Node[] | undefined {
  const named = unwrapAll(args, 'NamedArgExpr');
  const positional = args.slice(0, args.length - named.length);
  if (positional.length > parameters.length && !parameters.some(({ isVariadic }) => isVariadic)) return undefined;
  if (!named.every(({ name }) => parameters.some((parameter) => parameter.name === name))) return undefined;
  const given = parameters.map(
    ({ name, fallback }, at) => positional[at] ?? named.find((one) => one.name === name)?.arg ?? fallback,
  );
  return given.every((node) => node !== undefined) ? given : undefined;
}

/**
 * A function's statements with values in the place of its variables, so that they can be bound like any others. A
 * variable has a value only if all that assigns to it gives the same one. Before that it is NULL, which matches no key.
 */
export class Inlining {
  private readonly values = new Map<Variable, Node>();

  constructor(
    private readonly program: Program,
    private readonly given: readonly Node[],
    private readonly context: PlanContext,
    /** For a trigger: what stands for a field of NEW or OLD. */
    private readonly field?: (name: string) => Node,
  ) {}

  get trees(): Node[] {
    return this.program.trees.map((tree) => this.statement(tree));
  }

  private statement(tree: Node): Node {
    const { onConflict } = this.program;
    const bound = queriesIn(tree)[0] === tree && onConflict !== 'variable' ? bind(tree, this.context) : undefined;
    const sources = [...(bound?.queries.values() ?? [])].flatMap(({ from }) => from.flatMap(leavesOf));
    const mayHideColumns = onConflict === 'column' && sources.some(({ open }) => open);
    return this.substitute(tree, (name) => {
      const isColumn = (bound?.references.get(name)?.kind ?? 'unknown') !== 'unknown';
      return isColumn || (mayHideColumns && name.fields?.length === 1);
    });
  }

  private substitute(tree: Node, mayBeColumn: (name: ColumnRef) => boolean): Node {
    return rewrite(tree, (node) => {
      if ('ParamRef' in node) return this.named([`$${node.ParamRef.number}`]) ?? UNKNOWN;
      if (!('ColumnRef' in node) || mayBeColumn(node.ColumnRef)) return undefined;
      const names = strings(node.ColumnRef.fields);
      return names.length === node.ColumnRef.fields?.length ? this.named(names) : undefined;
    });
  }

  private named([first = '', second, third]: readonly string[]): Node | undefined {
    const { name, variables } = this.program;
    const variable = variables.get(first);
    if (second === undefined) return variable && this.valueOf(variable);
    if (third !== undefined) return undefined;
    if (variable) return this.field && this.isTriggerRow(first) ? this.field(second) : UNKNOWN;
    return first === name ? this.named([second]) : undefined;
  }

  private isTriggerRow(name: string): boolean {
    const isRow = (one: string): boolean => one === 'new' || one === 'old';
    const sources = this.program.variables.get(name)?.sources ?? [];
    const copiesRow = (source: Variable['sources'][number]): boolean =>
      typeof source === 'object' && isRow(strings(unwrap(source, 'ColumnRef')?.fields).join('.'));
    return isRow(name) || (sources.length > 0 && sources.every(copiesRow));
  }

  private valueOf(variable: Variable): Node {
    const known = this.values.get(variable);
    if (known) return known;
    // It may be assigned from itself.
    this.values.set(variable, UNKNOWN);
    const values = variable.sources.map((source) =>
      typeof source === 'number' ? this.given[source] : source && this.substitute(source, () => false),
    );
    const callees = variable.givenTo.flatMap((name) => this.context.schema.routines(name));
    const only = callees.some((callee) => programOf(callee)?.hasOutputs ?? true) ? UNKNOWN : theOnly(values);
    const value = isUnknown(only) ? only : cast(only, variable.type);
    this.values.set(variable, value);
    return value;
  }
}

/** The one value that all of these have, as `coalesce(new.k, old.k)` does in a trigger. */
export function theOnly(nodes: readonly (Node | undefined)[]): Node {
  const [first = UNKNOWN, ...rest] = nodes.map((node) => {
    if (node && 'CoalesceExpr' in node) return theOnly(node.CoalesceExpr.args ?? []);
    if (!node || !('CaseExpr' in node)) return node ?? UNKNOWN;
    const { args, defresult } = node.CaseExpr;
    return theOnly([...unwrapAll(args, 'CaseWhen').map(({ result }) => result), ...(defresult ? [defresult] : [])]);
  });
  const given = [first, ...rest].map((node) => unwrap(withoutCasts(node), 'ParamRef')?.number);
  if (new Set(given.filter(Boolean)).size > 1 || [first, ...rest].some((node) => isSameTree(node, EITHER)))
    return EITHER;
  const isPlain = !contains(first, (node) =>
    ['FuncCall', 'SubLink', 'ColumnRef', 'CaseTestExpr'].some((t) => t in node),
  );
  return isPlain && rest.every((node) => shapeOf(node) === shapeOf(first)) ? first : UNKNOWN;
}
