import { located } from '../execute/failures';
import type { Lease } from '../session/lease';

/** Works on all connections at once. If any fails, it throws only when all are idle again. */
export async function onEach<T>(leases: readonly Lease[], work: (lease: Lease) => Promise<T>): Promise<T[]> {
  const outcomes = await Promise.allSettled(leases.map(work));
  return outcomes.map((outcome, index) => {
    if (outcome.status === 'rejected') throw located(outcome.reason, leases[index]);
    return outcome.value;
  });
}
