import { sqlStateOf, YardError } from '@pgyard/errors';
import type { ScatterPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { MapChanged } from '../../cluster/map/map-changed';
import { StandInServer } from '../../driver/stand-in-server';
import { markSubmitted } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { openScatter, type ScatterRows } from './scatter-rows';
import type { ScatterRequest } from './scatter-run';

/**
 * Feeds a submittable from a scatter, as its reads ask. Resolves once it has ended, failed or been closed and every
 * connection is idle or destroyed. Errors go to the submittable.
 */
export async function streamScatter(plan: ScatterPlan, request: ScatterRequest, attempt: Attempt): Promise<undefined> {
  await passFences(plan.shards, attempt);
  const { request: callers } = attempt.job;
  if (!callers.submittable || callers.state === 'abandoned') return;
  markSubmitted(callers);
  const server = new StandInServer(callers.submittable);
  let rows: ScatterRows | undefined;
  try {
    server.start();
    rows = await openScatter(plan, request, attempt);
    attempt.session.running.resetClock();
    if (request.partial) server.addToResult({ missingShards: rows.missingShards });
    rows.failure.catch((error: unknown) => server.interrupt(error));
    await server.serve(rows);
    await rows.close();
  } catch (error) {
    await rows?.close();
    return void server.end({ error: namingItsShard(error) });
  }
  server.end();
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

/** A server's error and our own pass as they are. */
function namingItsShard(error: unknown): unknown {
  if (!(error instanceof Error && 'shard' in error) || error instanceof YardError || sqlStateOf(error)) return error;
  const lost = new YardError(
    'PGYARD_CONNECTION_LOST',
    `the connection to shard "${String(error.shard)}" failed while its rows were being read: ${error.message}.`,
    'the rows so far are not the whole answer: run the statement again.',
    { cause: error },
  );
  return Object.assign(lost, { shard: error.shard });
}
