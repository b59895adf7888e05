import type { PlanContext } from '../placement/plan-context';
import type { Planning } from '../plan/plan';
import { prepareRead } from '../read/prepare-read';
import type { ParsedStatement } from '../sql/parse';

/** Plans a SELECT that locks rows. */
export function prepareLockingRead(statement: ParsedStatement, context: PlanContext): Planning {
  return prepareRead(statement, context);
}
