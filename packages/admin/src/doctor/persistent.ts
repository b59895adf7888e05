import { setTimeout as sleep } from 'node:timers/promises';

const PERSIST_MS = 2000;
const LOOK_EVERY_MS = 250;

/** What `look` keeps finding for two seconds. This hides the short-lived states of a busy cluster. */
export async function persistent<T extends { readonly id: string }>(look: () => Promise<T[]>): Promise<T[]> {
  let found = await look();
  for (const deadline = performance.now() + PERSIST_MS; found.length > 0 && performance.now() < deadline;) {
    await sleep(LOOK_EVERY_MS);
    const before = new Set(found.map(({ id }) => id));
    found = (await look()).filter(({ id }) => before.has(id));
  }
  return found;
}
