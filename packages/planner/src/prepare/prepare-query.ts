import type { PlanContext } from '../placement/plan-context';
import type { Planning } from '../plan/plan';
import { prepareRead } from '../read/prepare-read';
import type { ParsedStatement } from '../sql/parse';
import type { References } from '../sql/references';
import { prepareLockingRead } from '../write/prepare-locking-read';
import { prepareWrite } from '../write/prepare-write';

/** Plans a SELECT, INSERT, UPDATE, DELETE or MERGE. */
export function prepareQuery(statement: ParsedStatement, references: References, context: PlanContext): Planning {
  if (references.targets.length > 0) return prepareWrite(statement, context);
  return references.locksRows ? prepareLockingRead(statement, context) : prepareRead(statement, context);
}
