import type { Routine } from '../schema/schema';
import type { BodyStatement } from './body-walk';

/** The conditions that match the errors with which a shard rejects a row of another shard, or of a reference table. */
// prettier-ignore
const REJECTIONS = ['others', 'check_violation', '23514', 'integrity_constraint_violation', '23000', 'feature_not_supported', '0a000'];

/** The functions in which such an error may be caught, by their own handlers or a caller's, so that the row is lost. */
export function underHandlers(statements: readonly BodyStatement[]): Set<Routine> {
  const catching = statements.filter(({ program }) => program.catches.some((name) => REJECTIONS.includes(name)));
  const covered = new Set(catching.map(({ routine }) => routine));
  for (const { body } of covered)
    for (const { routine } of statements) if (body?.names.includes(routine.name)) covered.add(routine);
  return covered;
}
