import type { ScatterPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { MapChanged } from '../../cluster/map/map-changed';
import { markSubmitted, type Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { runScatter } from './run-scatter';
import { streamScatter } from './stream-scatter';

/** Answers a read of several shards, whole or through the caller's cursor or stream. */
export function startScatter(plan: ScatterPlan, attempt: Attempt): Promise<Answer> {
  const { session, job } = attempt;
  const { request, route } = job;
  const { submittable } = request;
  const scatter = {
    values: request.values ?? [],
    types: request.options?.types ?? session.types,
    rowMode: request.options?.rowMode,
    binary: request.options?.binary,
    limits: session.options.gatherLimit,
    partial: route.partial === true,
    ownedOnly: request.ownedOnly,
    exact: request.exactDespite !== undefined,
  };
  if (!submittable) return runScatter(plan, scatter, attempt);
  return passFences(plan.shards, attempt).then(async () => {
    if (request.state === 'abandoned') return undefined;
    markSubmitted(request);
    await streamScatter(plan, submittable, scatter, attempt, () => session.running.resetClock());
  });
}

/** A stream that has begun cannot be planned again. Other failures come back when it asks for the same connections. */
async function passFences(shards: readonly ShardName[], attempt: Attempt): Promise<void> {
  const isMoving = attempt.job.basis?.map.document.move !== undefined;
  try {
    for (const shard of [...shards, ...(isMoving ? [attempt.home] : [])].sort()) await attempt.lease(shard);
  } catch (error) {
    if (error instanceof MapChanged) throw error;
  }
}
