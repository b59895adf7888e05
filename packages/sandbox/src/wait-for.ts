import { clearTimeout, setTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { YardError } from '@pgyard/errors';

const DEFAULT_TIMEOUT_MS = 30_000;
const LONGEST_PAUSE_MS = 50;

/** Polls until `condition` holds. It fails at the deadline even if `condition` hangs, and at once if it throws. */
export async function waitFor(
  condition: () => Promise<boolean> | boolean,
  what: string,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<void> {
  // Made here, so that its stack shows the caller.
  const timeout = new YardError(
    'PGYARD_SANDBOX_TIMEOUT',
    `waited ${timeoutMs} ms in vain for: ${what}.`,
    'check that no node is stopped, paused or cut off, and that the machine is not overloaded.',
  );
  let expired = false;
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(() => {
      expired = true;
      reject(timeout);
    }, timeoutMs);
  });
  const poll = async (): Promise<void> => {
    for (let pause = 2; !expired && !(await condition()); pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      await sleep(pause);
    }
  };
  try {
    await Promise.race([poll(), deadline]);
  } finally {
    clearTimeout(timer);
  }
}
