import { settleAll } from '@pgyard/errors';
import { located } from './failures';
import type { Lease } from './lease';

/** Works on all connections at once. If any fails, it throws only when all are idle again. */
export function onEach<T>(leases: readonly Lease[], work: (lease: Lease) => Promise<T>): Promise<T[]> {
  return settleAll(leases.map((lease) => work(lease).catch((error: unknown) => Promise.reject(located(error, lease)))));
}
