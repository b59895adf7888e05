import { YardError } from '@pgyard/errors';
import { unsupported, type CopyInPlan, type CopyOutPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { CopySink } from '../../driver/copy-sink';
import { CopySource } from '../../driver/copy-source';
import { commandResult } from '../../driver/results';
import { QUERY_CANCELED, serverError } from '../../driver/server-error';
import { markSubmitted } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { textPin } from '../attempt/clock';
import { withReferenceCopies } from '../write/reference-copies';
import { copyOut } from './copy-out';
import { gatherCopy } from './gather-copy';
import { ShardLoads } from './shard-loads';
import { splitCopy } from './split-copy';
import type { Runner } from '../attempt/runner';
import { FollowUp } from '../related/follow-up';

/** The rows of a reference table pass through this process's memory on their way to the other shards. */
const MAX_REFERENCE_MB = 32;

/** The caller's own statement, between its stream and one shard. */
export async function relayCopy(
  shard: ShardName,
  attempt: Attempt,
  copy: CopySource | CopySink,
): Promise<pg.QueryResult> {
  if (copy instanceof CopySource) return commandResult('COPY', await copyIn(shard, attempt, copy));
  const { request } = attempt.job;
  await attempt.lease(shard);
  const text = (await textPin(attempt))(request.text);
  return commandResult('COPY', await copyOut(attempt, [shard], () => request.ownedOnly?.(text, shard) ?? text, copy));
}

export async function runCopyIn({ load }: CopyInPlan, attempt: Attempt, runner: Runner): Promise<pg.QueryResult> {
  const { copy } = attempt.job.request;
  // What pg makes the server say.
  if (!(copy instanceof CopySource))
    throw serverError(QUERY_CANCELED, 'COPY from stdin failed: No source stream defined');
  const rowCount = await (load.kind === 'split'
    ? splitCopy(load, attempt, copy, new FollowUp(attempt.session, attempt.topology, attempt.job.request, runner))
    : withReferenceCopies(attempt, { kind: 'reference', tables: [load.table] }, () =>
        copyIn(attempt.home, attempt, copy, MAX_REFERENCE_MB),
      ));
  return commandResult('COPY', rowCount);
}

export async function runCopyOut(plan: CopyOutPlan, attempt: Attempt): Promise<pg.QueryResult> {
  const { copy, submittable } = attempt.job.request;
  if (submittable && !copy) {
    throw unsupported('this query object cannot take the rows of a COPY from several shards.', 'use pg-copy-streams.');
  }
  return commandResult('COPY', await gatherCopy(plan, attempt, copy instanceof CopySink ? copy : new CopySink()));
}

async function copyIn(shard: ShardName, attempt: Attempt, source: CopySource, maxMb = Infinity): Promise<number> {
  const { request } = attempt.job;
  const lease = await attempt.lease(shard);
  const pin = await textPin(attempt);
  const loads = new ShardLoads([lease], pin(request.text), source);
  return loads.run(async () => {
    // From here on it cannot be tried again on another node.
    markSubmitted(request);
    let bytes = 0;
    for (let data = await source.read(1, loads.signal); data; data = await source.read(1, loads.signal)) {
      bytes += data.length;
      if (bytes > maxMb * 1024 * 1024) throw referenceTooLarge();
      await loads.write(0, data);
    }
  });
}

function referenceTooLarge(): YardError {
  return new YardError(
    'PGYARD_COPY_TOO_LARGE',
    `one COPY into a reference table takes at most ${MAX_REFERENCE_MB} MB.`,
    'send the rows with several COPY statements, inside one transaction.',
  );
}
