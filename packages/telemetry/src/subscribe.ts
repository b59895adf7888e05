import type { Pool, PoolEvents } from '@pgyard/router';

export type Listeners = { readonly [Name in keyof PoolEvents]?: (event: PoolEvents[Name]) => void };

/** Adds the listeners, and gives a function that takes them off. */
export function subscribe(pool: Pool, listeners: Listeners): () => void {
  const entries = Object.entries(listeners) as [keyof PoolEvents, (event: unknown) => void][];
  for (const [name, listener] of entries) pool.on(name, listener);
  return () => {
    for (const [name, listener] of entries) pool.off(name, listener);
  };
}
