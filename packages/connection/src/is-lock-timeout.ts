import { sqlStateOf } from '@pgyard/errors';

/** Whether an `AdminConnection` gave up a wait for a lock, at its lock_timeout or in a deadlock. */
export function isLockTimeout(error: unknown): boolean {
  const state = sqlStateOf((error as Error | undefined)?.cause);
  return state === '55P03' || state === '40P01';
}
