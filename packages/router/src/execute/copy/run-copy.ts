import { YardError } from '@pgyard/errors';
import { unsupported, type CopyInPlan, type CopyOutPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { QUERY_CANCELED, serverError } from '../../session/server-error';
import { textPin } from '../clock';
import { commandResult } from '../results';
import type { StatementAccess } from '../statement-access';
import { withReferenceCopies } from '../write/reference-copies';
import { copyOut } from './copy-out';
import { CopySink } from './copy-sink';
import { CopySource } from './copy-source';
import { gatherCopy } from './gather-copy';
import { ShardLoads } from './shard-loads';
import { splitCopy } from './split-copy';

/** The rows of a reference table pass through this process's memory on their way to the other shards. */
const MAX_REFERENCE_MB = 32;

/** The caller's own statement, between its stream and one shard. */
export async function relayCopy(
  shard: ShardName,
  access: StatementAccess,
  copy: CopySource | CopySink,
): Promise<pg.QueryResult> {
  if (copy instanceof CopySource) return commandResult('COPY', await copyIn(shard, access, copy));
  const { request } = access.job;
  await access.lease(shard);
  const text = (await textPin(access))(request.text);
  return commandResult('COPY', await copyOut(access, [shard], () => request.ownedOnly?.(text, shard) ?? text, copy));
}

export async function runCopyIn({ load }: CopyInPlan, access: StatementAccess): Promise<pg.QueryResult> {
  const { copy } = access.job.request;
  // What pg makes the server say.
  if (!(copy instanceof CopySource))
    throw serverError(QUERY_CANCELED, 'COPY from stdin failed: No source stream defined');
  const rowCount = await (load.kind === 'split'
    ? splitCopy(load, access, copy)
    : withReferenceCopies(access, { kind: 'reference', tables: [load.table] }, () =>
        copyIn(access.home, access, copy, MAX_REFERENCE_MB),
      ));
  return commandResult('COPY', rowCount);
}

export async function runCopyOut(plan: CopyOutPlan, access: StatementAccess): Promise<pg.QueryResult> {
  const { copy, submittable } = access.job.request;
  if (submittable && !copy) {
    throw unsupported('this query object cannot take the rows of a COPY from several shards.', 'use pg-copy-streams.');
  }
  return commandResult('COPY', await gatherCopy(plan, access, copy instanceof CopySink ? copy : new CopySink()));
}

async function copyIn(
  shard: ShardName,
  access: StatementAccess,
  source: CopySource,
  maxMb = Infinity,
): Promise<number> {
  const { request } = access.job;
  const lease = await access.lease(shard);
  const pin = await textPin(access);
  const loads = new ShardLoads([lease], pin(request.text), source);
  return loads.run(async () => {
    // From here on it cannot be tried again on another node.
    request.state = 'submitted';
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
