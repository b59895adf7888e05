import type { Lease } from '../../cluster/nodes/lease';
import { withText, type Request } from '../../session/request';
import type { Attempt } from './attempt';

/** Gives a request as it must be sent on a connection, for `now()` to be the transaction's. */
export type Pin = (request: Request, lease: Lease) => Request;

/** Undefined if the statement needs no such change on any of the connections that it has. They must be idle. */
export function pinnedClock(attempt: Attempt): Promise<Pin> | undefined {
  return pinning(attempt)?.then(
    ({ needsPin, pinned }) =>
      (request, lease) =>
        needsPin(lease) ? withText(request, pinned(request.text)) : request,
  );
}

export type TextPin = (text: string) => string;

/** The same for texts that all the statement's connections get. Each call may read the statement's time anew. */
export async function textPin(attempt: Attempt): Promise<TextPin> {
  return (await pinning(attempt))?.pinned ?? ((text) => text);
}

interface Pinning {
  readonly needsPin: (lease: Lease) => boolean;
  readonly pinned: TextPin;
}

function pinning({ session, job, leases }: Attempt): Promise<Pinning> | undefined {
  const [clock, use] = [session.transaction?.clock, job.clock];
  if (!clock || !use?.canBePinned) return undefined;
  const hasStatementTime = use.moments.has('statementTime') || use.defaultMoments.has('statementTime');
  const needsPin = ({ shard }: Lease): boolean =>
    clock.isElsewhere(shard.name) || (hasStatementTime && leases.length > 1);
  if (!leases.some(needsPin)) return undefined;
  // Its own text may have asked in an earlier step. Its defaults cannot have.
  const isUnused = use.moments.size === 0 && clock.wasFirstAskedBy(job);
  return (isUnused ? clock.takeEarliest(leases) : clock.read(hasStatementTime)).then((times) => ({
    needsPin,
    pinned: (text) => (times ? use.pinned(text, times) : text),
  }));
}
