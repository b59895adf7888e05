import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 25;

/** Resolves once `condition` holds or the time is up. The caller looks at which it was. */
export async function eventually(condition: () => boolean | Promise<boolean>, timeoutMs: number): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  while (!(await condition()) && performance.now() < deadline) await sleep(POLL_MS);
}
