import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type { Plan } from '../plan/plan';
import type { ScatterRead, Strategy } from '../plan/read-plan';

/** The statement's own plan, narrowed to where its functions' rows are. Those of `needed` must all be on one shard. */
export function placeCalls(own: Plan, needed: readonly ShardName[], hidden: string): Plan {
  const [shard, another] = needed;
  if (another !== undefined) throw keyRequired(`${hidden}, and this call may need rows on several shards`);
  if (own.kind === 'anywhere') return shard === undefined ? own : { kind: 'single', shard, reason: REASON };
  const shards = shardsThatCall(own);
  if (!shards) throw keyRequired(`${hidden}, and this statement would call it away from the shard of its rows`);
  if (shard === undefined || shards.every((one) => one === shard))
    return own.kind === 'scatter' ? { ...own, read: mergedOnly(own.read) } : own;
  throw keyRequired(`${hidden} on shard "${shard}", while the statement's own rows are elsewhere`);
}

const REASON = 'the rows that its functions use are there';

const merging = new WeakMap<ScatterRead, ScatterRead>();

/** A later tier, which types or settings may call for, could make the calls on the finishing server. */
function mergedOnly(read: ScatterRead): ScatterRead {
  const strategies = (): Strategy[] => {
    const [first] = read.strategies();
    return first?.kind === 'merge' ? [first] : [];
  };
  if (!merging.has(read)) merging.set(read, { ...read, strategies });
  return merging.get(read) ?? read;
}

/** Undefined unless each shard runs the statement for its own rows. */
function shardsThatCall(plan: Plan): readonly ShardName[] | undefined {
  if (plan.kind === 'single') return [plan.shard];
  if (plan.kind === 'scatter') return plan.tier === 1 ? plan.shards : undefined;
  if (plan.kind !== 'write') return undefined;
  const { write, shards } = plan;
  return (write.kind === 'values' && !write.conflictsElsewhere) || (write.kind === 'each' && !write.otherwise)
    ? shards
    : undefined;
}

export function keyRequired(why: string): YardError {
  return new YardError(
    'PGYARD_KEY_REQUIRED',
    `${why}, so it could see one shard's rows and miss the others'.`,
    "call it in a statement of its own, with one shard key as a literal or a parameter. Or give the route { key } if it uses only that key's rows, or declare it with the pool option functions: { name: 'local' } (docs/functions.md).",
  );
}
