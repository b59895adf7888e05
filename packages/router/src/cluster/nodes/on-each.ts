import { located } from './failures';
import type { Lease } from './lease';

/** Like `Promise.all`, but it throws only once nothing is under way any more, and then the first error in the list. */
export async function settleAll<T>(work: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** Works on all connections at once. If any fails, it throws only when all are idle again. */
export function onEach<T>(leases: readonly Lease[], work: (lease: Lease) => Promise<T>): Promise<T[]> {
  return settleAll(leases.map((lease) => work(lease).catch((error: unknown) => Promise.reject(located(error, lease)))));
}
