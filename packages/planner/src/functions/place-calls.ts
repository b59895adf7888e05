import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import { onlyStrategies } from '../plan/only-strategies';
import type { Plan } from '../plan/plan';
import type { ScatterRead } from '../plan/read-plan';
import type { QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';

/** The functions of a statement that use sharded tables. */
export interface Calls {
  /** Names one of them, and a table that it uses. */
  readonly hidden: string;
  /** They change rows or settings, or notify, so a call too many would show. */
  readonly haveEffects: boolean;
  /** Whether a call would go wrong on the finishing server. */
  readonly needsItsShard: (name: QualifiedName) => boolean;
}

const FOR_CALLS =
  "call it in a statement of its own, with one shard key as a literal or a parameter. Or give the route { key } if it uses only that key's rows. If it is called for a sharded table's rows and uses only rows with their key, declare it with the pool option functions: { name: 'local' } (docs/functions.md).";
export const FOR_BLOCKS =
  "send its SQL as statements of their own, or give the route { key } if it uses only that key's rows (docs/functions.md).";
const FOR_KEYED =
  'select the keys first, and call it for each in a statement of its own, with the key as a literal or a parameter (docs/functions.md).';
const REASON = 'the rows that its functions use are there';

/** The statement's own plan, narrowed to where its functions' rows are. Those of `needed` must all be on one shard. */
export function placeCalls(own: Plan, values: readonly unknown[], needed: readonly ShardName[], calls: Calls): Plan {
  const { hidden } = calls;
  const [shard, another] = needed;
  if (another !== undefined)
    throw keyRequired(
      `${hidden}, and this call may need several shards, for their rows or for a lock or sequence of the home shard`,
      FOR_KEYED,
    );
  if (own.kind === 'anywhere') return shard === undefined ? own : { kind: 'single', shard, reason: REASON };
  const plan = own.kind === 'scatter' ? { ...own, read: callingOnShards(own.read, calls) } : own;
  const shards = shardsThatCall(plan);
  if (!shards)
    throw keyRequired(`${hidden}, and this statement would call it away from the shard of its rows`, FOR_KEYED);
  if (plan.kind === 'scatter' && calls.haveEffects && !callsForEachRow(plan.read, values)) throw extraCalls(hidden);
  if (shard === undefined || shards.every((one) => one === shard)) return plan;
  throw keyRequired(`${hidden} on shard "${shard}", while the statement's own rows are elsewhere`, FOR_KEYED);
}

/** Leaves out the strategies in which the finishing server would make the calls. Types or settings may lead to those. */
function callingOnShards(read: ScatterRead, { haveEffects, needsItsShard }: Calls): ScatterRead {
  return onlyStrategies(
    read,
    (strategy) =>
      strategy.kind === 'merge' ||
      (!haveEffects && !referencesOf({ SelectStmt: strategy.select }).functions.some(needsItsShard)),
  );
}

function callsForEachRow(read: ScatterRead, values: readonly unknown[]): boolean {
  const [first] = read.strategies();
  return first?.kind === 'merge' && first.window(values)?.limit === Infinity;
}

/** Undefined unless each shard makes the calls for its own rows. */
function shardsThatCall(plan: Plan): readonly ShardName[] | undefined {
  if (plan.kind === 'single') return [plan.shard];
  if (plan.kind === 'scatter') {
    const [first] = plan.read.strategies();
    return first && plan.shards;
  }
  if (plan.kind !== 'write') return undefined;
  const { write, shards } = plan;
  const staysThere = write.kind === 'values' ? !write.conflictsElsewhere : write.kind === 'each' && !write.otherwise;
  return staysThere ? shards : undefined;
}

export function extraCalls(hidden: string): YardError {
  return new YardError(
    'PGYARD_KEY_REQUIRED',
    `${hidden} and has side effects, and each shard would call it for rows that the answer leaves out, as under a LIMIT.`,
    'select the keys first, and call it for each of them.',
  );
}

export function keyRequired(why: string, hint = FOR_CALLS): YardError {
  return new YardError('PGYARD_KEY_REQUIRED', `${why}, so it could see one shard's rows and miss the others'.`, hint);
}
