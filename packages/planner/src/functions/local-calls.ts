import type { Node } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import { Usage, type Declarations } from '../placement/usage';
import type { Plan } from '../plan/plan';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, unwrap } from '../sql/tree';
import { callReachOf } from './call-reach';
import { extraCalls, placeCalls, type Calls } from './place-calls';

const STOP_AT_A_MATCH = ['EXISTS_SUBLINK', 'ANY_SUBLINK', 'ALL_SUBLINK'];

export type PlaceLocalCalls = (own: Plan, values: readonly unknown[]) => Plan;

/**
 * A function that is declared `'local'` is trusted where its body shows nothing. A key that it does show still decides
 * its shard, and the finishing server never calls it for another shard's row.
 */
export function prepareLocalCalls(
  tree: Node,
  schema: SchemaSnapshot,
  context: PlanContext,
  declared: Declarations,
  haveEffects: boolean,
): PlaceLocalCalls {
  const others = new Map([...declared].filter(([, place]) => place !== 'local'));
  const usageOf = (): Usage => new Usage(schema, context.map, others);
  const { hidden } = usageOf().references(referencesOf(tree));
  if (!hidden) return (own) => own;
  const reach = callReachOf(tree, schema, context, usageOf);
  const calls: Calls = {
    hidden,
    haveEffects: false,
    needsItsShard: (name) => usageOf().call(name).shardedTables.length > 0,
  };
  const callsTooOften = haveEffects && mayStopEarly(tree, calls.needsItsShard);
  return (own, values) => {
    if (own.kind === 'scatter' && callsTooOften) throw extraCalls(hidden);
    if (own.kind !== 'anywhere' && own.kind !== 'single' && own.kind !== 'scatter') return own;
    // It may have been declared because it never reaches its SQL for an unlisted table.
    const needed = reach.kind === 'keyed' && !reach.usesHome ? reach.shards(values) : [];
    // A CALL has no rows of its own, and goes to the home shard only for want of a better one.
    const isFree = 'CallStmt' in tree && needed.length > 0;
    return placeCalls(isFree ? { kind: 'anywhere', reason: own.reason } : own, values, needed, calls);
  };
}

/** Whether such a call is in a query that one server would not read to its end. */
function mayStopEarly(tree: Node, isCounted: (name: QualifiedName) => boolean): boolean {
  return contains(tree, (node) => {
    const { subLinkType } = unwrap(node, 'SubLink') ?? {};
    const stops = unwrap(node, 'SelectStmt')?.limitCount ?? STOP_AT_A_MATCH.includes(subLinkType ?? '');
    return !!stops && referencesOf(node).functions.some(isCounted);
  });
}
