import type { InsertStmt, ResTarget } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import type { Destination } from '../plan/destination';
import type { Insert } from '../plan/write-plan';
import type { Column } from '../schema/schema';
import { referencesOf } from '../sql/references';
import { resTargets } from '../sql/tree';

/** An INSERT, with the table and the columns that it fills. */
export interface InsertTarget {
  readonly insert: InsertStmt;
  readonly destination: Destination;
  readonly columns: Insert['columns'];
  readonly context: PlanContext;
}

export function insertTarget(insert: InsertStmt, destination: Destination, context: PlanContext): InsertTarget {
  const all = destination.table.columns;
  const named = ({ name, indirection }: ResTarget): Column | undefined =>
    indirection ? undefined : all.find((column) => column.name === name);
  const listed = insert.cols ? resTargets(insert.cols).map(named) : all;
  return { insert, destination, columns: insert.selectStmt ? listed : [], context };
}

export function writesInWith({ withClause }: InsertStmt): boolean {
  return withClause !== undefined && referencesOf([{ SelectStmt: { withClause } }]).targets.length > 0;
}
