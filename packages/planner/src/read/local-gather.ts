import type { Node } from 'libpg-query';
import type { Query, Source } from '../bind/bound';
import { equalTerms } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import { survey } from '../prune/survey';
import { canStandIn } from './gather-source';

/**
 * Whether a FROM item without sharded tables has values that could narrow a sharded table. To use them it must be
 * gathered too, since a second reading could see other rows.
 */
export function mayNarrowShards({ bound, constraints }: Footprint, source: Source, level: Query): boolean {
  if (source.kind === 'join' || source.kind === 'cte' || !canStandIn(source) || level.unsure) return false;
  if (source.kind === 'relation' && (source.irreplaceable || source.relation?.system)) return false;
  const { scans, outerReferences, outerCtes, volatileCalls } = survey(bound, source.node);
  if (scans.length + outerReferences.length + outerCtes.length + volatileCalls.length > 0) return false;
  if ([...bound.references.values()].some((one) => one.kind === 'row' && one.source === source)) return false;

  const own = source.columns.map(({ term }) => term).filter(({ keyType }) => keyType);
  return [...constraints.facts].some(([{ scan }, facts]) => {
    const equals = scan && equalTerms(own, facts);
    return scan && [...scan.terms.values()].some((term) => equals?.has(term));
  });
}

/** The conditions with subqueries that one server can test on such an item alone. */
export function localConditions({ bound }: Footprint, source: Source, conditions: readonly Node[]): Node[] {
  const own = new Set(source.columns.map(({ term }) => term));
  return conditions.filter((condition) => {
    const { scans, queries, outerReferences, outerCtes, volatileCalls } = survey(bound, condition);
    const isOwn = outerReferences.every((reference) => reference.kind === 'column' && own.has(reference.term));
    return isOwn && queries.size > 0 && scans.length + outerCtes.length + volatileCalls.length === 0;
  });
}
