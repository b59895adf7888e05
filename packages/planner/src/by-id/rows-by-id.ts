import type { Statement } from '../analyse/analysis';
import { leavesNothing, type Effects } from '../analyse/effects';
import type { PlanContext } from '../placement/plan-context';
import type { Sightings } from '../plan/by-id-plan';
import type { Planning } from '../plan/plan';
import type { Footprint } from '../prune/footprint';
import { prepareById, type ByIdPlanning } from './prepare-by-id';
import { sightingsOf } from './sightings';

/** What unique columns add to the planning of one statement. */
export interface RowsById {
  readonly plan: ByIdPlanning | undefined;
  readonly sightings: Sightings | undefined;
}

export const NO_IDS: RowsById = { plan: undefined, sightings: undefined };

export function rowsById(
  { action, parsed, references }: Statement,
  effects: Effects,
  context: PlanContext,
  footprint: () => Footprint,
  usual: Planning,
): RowsById {
  if (action.kind !== 'query' || !parsed || references.into || effects.incomplete) return NO_IDS;
  const { tree } = parsed;
  const isPlainRead = 'SelectStmt' in tree && !effects.writes;
  const mayGuess = leavesNothing(effects) && (isPlainRead || 'UpdateStmt' in tree || 'DeleteStmt' in tree);
  return {
    plan: mayGuess ? prepareById(footprint(), references.parameters, usual) : undefined,
    sightings: sightingsOf(tree, context, footprint),
  };
}
