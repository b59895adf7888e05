import { clearTimeout, setTimeout } from 'node:timers';
import type { Server } from './back-end';
import { waitFor } from './wait-for';

const PATIENCE_MS = 10_000;
const END_TIMEOUT_MS = 60_000;

export function untilEnded(server: Server): Promise<void> {
  return waitFor(async () => !(await server.isAlive()), `node ${server.name} to end`, END_TIMEOUT_MS);
}

/** A fast shutdown. It would wait a minute for a silent replica, so after a while it becomes an immediate one. */
export async function shutDown(server: Server, signal: (name: NodeJS.Signals) => unknown): Promise<void> {
  const impatience = setTimeout(() => void Promise.allSettled([signal('SIGQUIT')]), PATIENCE_MS);
  try {
    await signal('SIGINT');
    await untilEnded(server);
  } finally {
    clearTimeout(impatience);
  }
}
