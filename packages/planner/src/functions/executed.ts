import type { Node } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import { commandPattern } from '../schema/command-pattern';
import type { Program } from '../schema/program';
import type { Routine } from '../schema/schema';
import { strings } from '../sql/names';
import { unwrap, withoutCasts } from '../sql/tree';
import type { BodyStatement } from './body-walk';
import { choicesOf } from './variables';

/** What one EXECUTE may run, with stand-ins for the parts that it fills in. */
export interface Executed {
  /** Missing if the literal parts do not make a statement. */
  readonly tree: Node | undefined;
  readonly routine: Routine;
  readonly context: PlanContext;
}

export function executedBy(statements: readonly BodyStatement[]): Executed[] {
  const bodies = new Map(statements.map((statement) => [statement.routine, statement]));
  return [...bodies.values()].flatMap(({ routine, program, context }) =>
    program.commands
      .flatMap((command) => textsOf(command, program))
      .flatMap((text) => commandPattern(text) ?? [undefined])
      .map((tree) => ({ tree, routine, context })),
  );
}

/** The expressions that may give a command's text. A variable is followed one step. */
function textsOf(command: Node | undefined, { variables }: Program): (Node | undefined)[] {
  const choices = (node: Node): Node[] => choicesOf(withoutCasts(node));
  if (!command) return [undefined];
  return choices(command).flatMap((node) => {
    const sources = variables.get(strings(unwrap(node, 'ColumnRef')?.fields).join('.'))?.sources;
    return (
      sources?.flatMap((one) => (typeof one === 'object' && !('query' in one) ? choices(one) : [undefined])) ?? node
    );
  });
}
