import { sqlStateOf } from '@pgyard/errors';
import { claimOf, TICKET_PREFIX } from '@pgyard/shard-map/internal';
import { isUncheckedClaim } from '../../claims/expect-claims';
import { isTrusted, NotClaimedAhead } from '../../claims/foresee-claims';
import { Ticket } from '../../cluster/claims/ticket';
import type { Lease } from '../../cluster/nodes/lease';
import type { ForeseenClaim } from '../../session/job';
import { canAwaitApproval, withText, type Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { send } from './send';

/** The classes of SQLSTATE for bad data and for broken constraints. */
const DATA_ERRORS = ['22', '23'];

/**
 * Sends a row's INSERT, which commits by itself, but only once its values are claimed. Throws `NotClaimedAhead` if a value
 * has a holder, or the row turns out to have other values.
 */
export async function sendClaimed(attempt: Attempt, lease: Lease, foreseen: readonly ForeseenClaim[]): Promise<Answer> {
  const { session, job, context } = attempt;
  const { store } = context;
  const { connection, shard } = lease;
  // Behind a pooler a ticket would stay on a backend that is not ours, and the trigger could not refuse a surprise.
  if (connection.isPooled) throw new NotClaimedAhead();
  if (foreseen.length === 0) return send(attempt, lease, job.request);
  const ticket = Ticket.of(connection) ?? (await Ticket.take(lease));
  if (!ticket) throw new NotClaimedAhead();

  const writer = TICKET_PREFIX + ticket.number;
  const claims = foreseen.map(({ tag, key, texts, index }) =>
    claimOf([tag, key, texts, null, writer], index, shard.name),
  );
  // To send the row meanwhile saves a wait but costs a packet, which a busy process cannot spare.
  const overlaps = store.adding === 0 && canAwaitApproval(job.request);
  const adding = Promise.all(claims.map((claim) => store.add(claim)));
  let mayHaveRow = false;
  const approval = session.running.wait('the claim of a unique value', adding).then((added) => {
    // A failover meanwhile may have lost the claim of a rival.
    if (added.includes(false) || !claims.every(({ index }) => isTrusted(store, index))) throw new NotClaimedAhead();
    if (session.heldIds.hasLapsed) throw new NotClaimedAhead();
    if (job.request.state === 'abandoned') throw new Error('Query read timeout');
    session.running.check();
    mayHaveRow = true;
  });
  const ended = approval.catch(() => undefined);
  const comment = ticket.spend(foreseen.map(({ tag, key, texts }) => [tag, key, ...texts]));
  const request = withText(job.request, job.request.text + comment);
  try {
    if (overlaps) return await send(attempt, lease, { ...request, approval });
    await approval;
    return await send(attempt, lease, request);
  } catch (error) {
    await ended;
    ticket.drop();
    if (!mayHaveRow || refusesRow(error)) context.upkeep.abandon(claims);
    throw error;
  }
}

/** After any other error the row may have been committed. A claim without a row costs only a search. */
function refusesRow(error: unknown): boolean {
  return isUncheckedClaim(error) || DATA_ERRORS.includes(sqlStateOf(error)?.slice(0, 2) ?? '');
}
