import { hasRemote } from '../plan/write/write-plan';
import type { WritePlan } from '../plan/write/write-plan';
import type { Lease } from '../session/lease';
import type { Request } from '../session/request';
import type { Job } from './job';
import { withText } from './send';
import type { StatementAccess } from './statement-access';

/** Gives a request as it must be sent on a connection, for `now()` to be the transaction's. */
export type Pin = (request: Request, lease: Lease) => Request;

/** Undefined if the statement needs no such change on any of the connections that it has. They must be idle. */
export function pinnedClock({ session, job: { clock: use }, leases }: StatementAccess): Promise<Pin> | undefined {
  const clock = session.transaction?.clock;
  if (!clock || !use?.canBePinned) return undefined;
  const hasStatementTime = use.moments.has('statementTime');
  const needsPin = ({ shard }: Lease): boolean =>
    clock.isElsewhere(shard.name) || (hasStatementTime && leases.length > 1);
  if (!leases.some(needsPin)) return undefined;
  return clock
    .read(hasStatementTime)
    .then(
      (times) => (request, lease) =>
        times && needsPin(lease) ? withText(request, use.pinned(request.text, times)) : request,
    );
}

/** An INSERT whose values are read first would otherwise ask for the time in two transactions. */
export function readsClockTwice({ clock }: Job, { write }: WritePlan): boolean {
  return clock !== undefined && clock.moments.size > 0 && write.kind === 'values' && hasRemote(write);
}
