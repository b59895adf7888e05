import { unsupported } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { Lease } from '../../cluster/nodes/lease';
import type { Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { pinnedClock, type Pin } from '../attempt/clock';
import { checkCursorName } from './cursor-name';
import { mayHedge, sendHedged } from './hedge';
import { send } from './send';
import { sendClaimed } from './send-claimed';
import { mustBeWatched, watchCall } from './watch-call';

/** Runs the caller's own text on one shard. */
export function runSingle(shard: ShardName, attempt: Attempt): Promise<Answer> {
  const lease = attempt.leaseSoon(shard);
  return lease instanceof Promise ? lease.then((arrived) => sendOn(arrived, attempt)) : sendOn(lease, attempt);
}

function sendOn(lease: Lease, attempt: Attempt): Promise<Answer> {
  const { job, session } = attempt;
  const { action } = job.statement;
  if (action.kind === 'declare' && session.cursors.has(action.name))
    return checkCursorName(session, action.name, lease).then(() => sendAndFollow(lease, attempt));
  const why = mustBeWatched(job);
  if (why === undefined || !job.basis) return sendAndFollow(lease, attempt);
  if (!job.request.submittable) return watchCall(lease, job.basis.map, why, () => sendAndFollow(lease, attempt));
  throw unsupported(
    `${why}, and a query object would have its rows before pgyard has checked which tables it used.`,
    "pass the text to query() itself, or declare the function with the pool option functions: { name: 'home' }.",
  );
}

function sendAndFollow(lease: Lease, attempt: Attempt): Promise<Answer> {
  const { job } = attempt;
  if (job.foreseen) return sendClaimed(attempt, lease, job.foreseen);
  const sendPinned = (pin: Pin): Promise<Answer> => send(attempt, lease, pin(job.request, lease));
  const sent = mayHedge(attempt, lease)
    ? sendHedged(attempt, lease)
    : (attempt.sent ?? pinnedClock(attempt)?.then(sendPinned) ?? send(attempt, lease, job.request));
  if (job.statement.action.kind === 'query') return sent;
  return sent.then((result) => followUp(attempt, lease).then(() => result));
}

/** Keeps our books, and the client's other connections, in step with a statement about the session. */
async function followUp({ session, job }: Attempt, lease: Lease): Promise<void> {
  const { action, text } = job.statement;
  const forgetsAll = (action.kind === 'discard' && action.all) || (action.kind === 'deallocate' && !action.name);
  if (forgetsAll) lease.connection.forgetNamedStatements();
  if (action.kind === 'discard' && action.sequences) session.sequences.forget();
  if (!session.options.sharding) return;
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
export function handiestShard({ transaction, topology, job: { statement } }: Attempt): ShardName {
  const { home, shards } = topology;
  // That is where pg_cancel_backend() will look for it.
  if (home.primary && statement.references.functions.some(({ name }) => name === 'pg_backend_pid')) return home.name;
  const joined = transaction?.clock.shard ?? transaction?.participants[0]?.shard;
  if (joined) return joined.name;
  if (home.primary || !home.monitor.isSettled) return home.name;
  return ([...shards.values()].find(({ primary }) => primary) ?? home).name;
}
