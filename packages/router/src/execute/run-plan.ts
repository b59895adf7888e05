import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { MapChanged } from '../fence/map-changed';
import type { Lease } from '../session/lease';
import type { Session } from '../session/session';
import { pinnedClock, type Pin } from './clock';
import { relayCopy, runCopyIn, runCopyOut } from './copy/run-copy';
import { runDdl } from './ddl/run-ddl';
import { mayHedge, sendHedged } from './hedge';
import type { Job } from './job';
import { runScatter } from './read/run-scatter';
import { streamScatter } from './read/stream-scatter';
import { runRequest } from './run-request';
import { send } from './send';
import type { StatementAccess } from './statement-access';
import { runParts } from './write/run-parts';

/** Carries out a plan once. `onEnd` is called before a submittable learns that its statement is over. */
export function runPlan(access: StatementAccess, onEnd: () => void): Promise<pg.QueryResult | undefined> {
  const { session, job } = access;
  const { plan } = job;
  switch (plan.kind) {
    case 'single':
      return runOn(plan.shard, access, onEnd);
    case 'anywhere':
      return runOn(handiestShard(session, job), access, onEnd);
    case 'copy-in':
      return runCopyIn(plan, access);
    case 'scatter': {
      if ('copy' in plan) return runCopyOut(plan, access);
      const { request, route } = job;
      const scatter = {
        values: request.values ?? [],
        types: request.options?.types ?? session.types,
        rowMode: request.options?.rowMode,
        binary: request.options?.binary,
        limits: session.router.options.gatherLimit,
        partial: route.partial === true,
        ownedOnly: request.ownedOnly,
        exact: request.exactDespite !== undefined,
      };
      if (!request.submittable) return runScatter(plan, scatter, access);
      const { submittable } = request;
      return passFences(plan.shards, access).then(async () => {
        if (request.state === 'abandoned') return undefined;
        request.state = 'submitted';
        await streamScatter(plan, submittable, scatter, access, () => session.running.resetClock());
      });
    }
    case 'parts':
      return runParts(plan, access);
    case 'write':
    case 'reworded':
      throw new Error('such a plan becomes others before it is run');
    case 'ddl':
      return runDdl(plan, access, (request) => runRequest(session, request));
    case 'unparsed':
      return refuseUnparsed(access, plan.reason);
  }
}

/** A stream that has begun cannot be planned again. Other failures come back when it asks for the same connections. */
async function passFences(shards: readonly ShardName[], access: StatementAccess): Promise<void> {
  const isMoving = access.job.basis?.map.document.move !== undefined;
  try {
    for (const shard of [...shards, ...(isMoving ? [access.home] : [])].sort()) await access.lease(shard);
  } catch (error) {
    if (error instanceof MapChanged) throw error;
  }
}

function runOn(shard: ShardName, access: StatementAccess, onEnd: () => void): Promise<pg.QueryResult | undefined> {
  const { copy } = access.job.request;
  if (copy) return relayCopy(shard, access, copy);
  const lease = access.leaseSoon(shard);
  return lease instanceof Promise
    ? lease.then((arrived) => sendOn(arrived, access, onEnd))
    : sendOn(lease, access, onEnd);
}

function sendOn(lease: Lease, access: StatementAccess, onEnd: () => void): Promise<pg.QueryResult | undefined> {
  const { session, job } = access;
  const sendPinned = (pin: Pin): ReturnType<typeof send> => send(session, lease, pin(job.request, lease), onEnd);
  const sent = mayHedge(job, lease)
    ? sendHedged(access, lease)
    : (access.sent ?? pinnedClock(access)?.then(sendPinned) ?? send(session, lease, job.request, onEnd));
  if (job.statement.action.kind === 'query') return sent;
  return sent.then((result) => followUp(access, lease).then(() => result));
}

/** Keeps our books, and the client's other connections, in step with a statement about the session. */
async function followUp({ session, job }: StatementAccess, lease: Lease): Promise<void> {
  const { action, text } = job.statement;
  const forgetsAll = (action.kind === 'discard' && action.all) || (action.kind === 'deallocate' && !action.name);
  // The server has dropped the statements that pg prepared by name, and the next client would trip over that.
  if (forgetsAll) lease.connection.client.connection.parsedStatements = {};
  if (action.kind === 'discard' && action.sequences) session.sequences.forget();
  if (!session.router.options.sharding) return;
  if (action.kind === 'declare') session.cursors.set(action.name, lease.shard.name);
  if (action.kind === 'close' && action.name !== undefined) session.cursors.delete(action.name);
  if (action.kind === 'prepare') session.prepared.set(action.name, job.statement);
  if (action.kind === 'deallocate' && action.name !== undefined) session.prepared.delete(action.name);
  if (forgetsAll) session.prepared.clear();
  if ((action.kind === 'close' && action.name === undefined) || (action.kind === 'discard' && action.all)) {
    session.cursors.clear();
    for (const other of session.leases.all) {
      if (other === lease) continue;
      await other.connection.run(action.kind === 'close' ? text : 'close all');
      session.tracker.noteNames(other, [], true);
    }
  }
}

/** A shard that the transaction already has, else the home shard, else one that is up. */
function handiestShard({ transaction, router }: Session, { statement }: Job): ShardName {
  const { home, shards } = router.topology;
  // That is where pg_cancel_backend() will look for it.
  if (home.primary && statement.references.functions.some(({ name }) => name === 'pg_backend_pid')) return home.name;
  const joined = transaction?.clock.shard ?? transaction?.participants[0]?.shard;
  if (joined) return joined.name;
  if (home.primary || !home.monitor.isSettled) return home.name;
  return ([...shards.values()].find(({ primary }) => primary) ?? home).name;
}

/** Lets the home shard say what is wrong with the text, without running it. */
async function refuseUnparsed(access: StatementAccess, reason: string): Promise<never> {
  await (await access.connection(access.home)).parseOnly(access.job.request.text);
  throw new YardError(
    'PGYARD_UNSUPPORTED',
    `the server accepts this SQL, but pgyard's parser does not (${reason}), so it cannot tell which shards it needs.`,
    'write it as PostgreSQL 18 would accept it, or name the shard with the route { shard }.',
  );
}
