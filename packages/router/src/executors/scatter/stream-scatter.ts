import { sqlStateOf, YardError } from '@pgyard/errors';
import type { ScatterPlan } from '@pgyard/planner';
import type pg from 'pg';
import { StandInServer } from '../../driver/stand-in-server';
import type { ShardAccess } from '../attempt/shard-access';
import type { ScatterRequest } from './scatter-request';
import { openScatter, type ScatterRows } from './scatter-rows';

/**
 * Feeds a submittable from a scatter, as its reads ask. Resolves once it has ended, failed or been closed and every
 * connection is idle or destroyed. Errors go to the submittable.
 */
export async function streamScatter(
  plan: ScatterPlan,
  submittable: pg.Submittable,
  request: ScatterRequest,
  access: ShardAccess,
  onOpen: () => void,
): Promise<void> {
  const server = new StandInServer(submittable);
  let rows: ScatterRows | undefined;
  try {
    server.start();
    rows = await openScatter(plan, request, access);
    onOpen();
    if (request.partial) server.addToResult({ missingShards: rows.missingShards });
    rows.failure.catch((error: unknown) => server.interrupt(error));
    await server.serve(rows);
    await rows.close();
  } catch (error) {
    await rows?.close();
    return server.end({ error: namingItsShard(error) });
  }
  server.end();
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
