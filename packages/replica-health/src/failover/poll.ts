import type { AdminConnection } from '@pgyard/connection';
import { setTimeout as sleep } from 'node:timers/promises';
import { nodeFailed } from './connect-as-monitor';

const POLL_MS = 5;
const LONGEST_POLL_MS = 50;

/** Whether an SQL condition comes to hold within `ms`. */
export async function comesTrue(
  connection: AdminConnection,
  condition: string,
  values: unknown[],
  ms: number,
  signal?: AbortSignal,
): Promise<boolean> {
  const deadline = performance.now() + ms;
  for (let pause = POLL_MS; ; pause = Math.min(pause * 1.3, LONGEST_POLL_MS)) {
    signal?.throwIfAborted();
    const isLast = performance.now() >= deadline;
    if ((await connection.row<{ holds: boolean | null }>(`select (${condition}) as holds`, values)).holds) return true;
    if (isLast) return false;
    await sleep(pause);
  }
}

/** Fails unless the condition comes to hold within the connection's timeout. `what` completes "it did not". */
export async function waitUntil(
  connection: AdminConnection,
  condition: string,
  values: unknown[],
  what: string,
  signal?: AbortSignal,
): Promise<void> {
  const { timeoutMs } = connection.policy;
  if (await comesTrue(connection, condition, values, timeoutMs, signal)) return;
  throw nodeFailed(`${connection.label}: it did not ${what} within ${timeoutMs} ms.`);
}
