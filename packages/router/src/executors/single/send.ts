import { queryWithExactOutput, restoringSettings, unsupported, type OutputSettings } from '@pgyard/planner';
import type { Lease } from '../../cluster/nodes/lease';
import { markSubmitted, withText, type Answer, type Request } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { overflowOf } from '../attempt/outlet';
import { runPrepared } from '../prepared/run-prepared';
import { OidTranslation } from './oid-translation';

/** Sends the caller's own statement. For a submittable, which reports to the caller itself, it gives no result. */
export function send(attempt: Attempt, lease: Lease, request: Request): Promise<Answer> {
  attempt.session.sends++;
  if (request.ownedOnly) request = withText(request, request.ownedOnly(request.text, lease.shard.name));
  if (request.exactDespite) return sendExactly(attempt, lease, request, request.exactDespite);
  const sent = lease.shard.isHome ? sendAsItIs(attempt, lease, request) : sendTranslated(attempt, lease, request);
  return attempt.job.sightings ? sent.then((result) => (attempt.noteAnswer(lease.shard.name, result), result)) : sent;
}

async function sendExactly(
  attempt: Attempt,
  lease: Lease,
  request: Request,
  settings: OutputSettings,
): Promise<Answer> {
  const text = queryWithExactOutput(request.text);
  if (text === undefined) {
    throw unsupported(
      'this write carries values between servers as text, which DateStyle or extra_float_digits make inexact, and it has syntax that pgyard cannot rewrite.',
      'reset those settings for this statement.',
    );
  }
  const exact = { ...request, text, ownedOnly: undefined, exactDespite: undefined };
  const result = await send(attempt, lease, exact);
  const { sql, values } = restoringSettings(settings);
  if (lease.inTransaction) await lease.connection.rows(sql, values);
  return result;
}

function sendAsItIs(attempt: Attempt, lease: Lease, request: Request): Promise<Answer> {
  const { connection } = lease;
  const { session, stats } = attempt;
  const { text, values, options, submittable, approval } = request;
  connection.useTypes(session.types);
  if (approval) return connection.exchangeIf(approval, text, values ?? [], options);
  if (submittable) {
    if (connection.failure) return Promise.reject(connection.failure);
    if (request.state === 'abandoned') return Promise.resolve(undefined);
    markSubmitted(request);
    return connection.submit(submittable, () => attempt.recordWrites()).then(() => undefined);
  }
  const overflow = overflowOf(attempt, lease);
  if (stats && (stats.isAnyText || stats.statement.text === text) && !connection.isPooled)
    return runPrepared(connection, request, stats, overflow);
  return overflow
    ? connection.exchange(text, values, options, undefined, overflow)
    : connection.query(text, values, options);
}

async function sendTranslated(attempt: Attempt, lease: Lease, request: Request): Promise<Answer> {
  const { session } = attempt;
  const { shard, node, connection } = lease;
  const known = session.schema.shared.oids;
  const oids = known.peek(shard) ?? (await session.running.wait('a look-up of types', known.load(shard, node)));
  const translation = (connection.translation = new OidTranslation(oids, request.submittable !== undefined));
  let result: Answer;
  try {
    result = await sendAsItIs(attempt, lease, request);
  } finally {
    connection.translation = undefined;
  }
  return translation.unknown ? translation.complete(session, lease, request, result) : result;
}
