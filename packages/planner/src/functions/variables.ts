import type { ColumnRef, Node } from 'libpg-query';
import { bind } from '../bind/bind';
import { leavesOf } from '../bind/bound';
import type { PlanContext } from '../placement/plan-context';
import { programOf, type Program, type Variable } from '../schema/program';
import type { Schema } from '../schema/schema';
import { strings } from '../sql/names';
import { queriesIn, rewrite, unwrapAll } from '../sql/tree';

/** Stands for a value that only the server will know. The parser never makes this node. */
export const UNKNOWN: Node = { CaseTestExpr: {} };

/** Finds the names in a function's SQL that mean its variables, and puts values in their place. */
export class VariableNames {
  constructor(
    private readonly program: Program,
    private readonly context: PlanContext,
    private readonly valueOf: (variable: Variable, field: string | undefined) => Node,
  ) {}

  inStatement(tree: Node): Node {
    const { onConflict } = this.program;
    const bound = queriesIn(tree)[0] === tree && onConflict !== 'variable' ? bind(tree, this.context) : undefined;
    const sources = [...(bound?.queries.values() ?? [])].flatMap(({ from }) => from.flatMap(leavesOf));
    const mayHideColumns = onConflict === 'column' && sources.some(({ open }) => open);
    return this.substitute(tree, (name) => {
      const isColumn = (bound?.references.get(name)?.kind ?? 'unknown') !== 'unknown';
      return isColumn || (mayHideColumns && name.fields?.length === 1);
    });
  }

  inExpression(tree: Node): Node {
    return this.substitute(tree, () => false);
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
    const variable = this.program.variables.get(first);
    if (third !== undefined) return undefined;
    if (variable) return this.valueOf(variable, second);
    return second !== undefined && first === this.program.name ? this.named([second]) : undefined;
  }
}

export function mayBeSetByCall({ givenTo }: Variable, schema: Schema): boolean {
  return givenTo.flatMap((name) => schema.routines(name)).some((callee) => programOf(callee)?.hasOutputs ?? true);
}

/** The expressions of which a COALESCE or CASE gives one, unless it gives NULL. Any other gives itself. */
export function choicesOf(node: Node): Node[] {
  if ('CoalesceExpr' in node) return (node.CoalesceExpr.args ?? []).flatMap(choicesOf);
  if (!('CaseExpr' in node)) return [node];
  const { args, defresult } = node.CaseExpr;
  const results = [...unwrapAll(args, 'CaseWhen').map(({ result }) => result), defresult];
  return results.flatMap((result) => (result ? choicesOf(result) : []));
}
