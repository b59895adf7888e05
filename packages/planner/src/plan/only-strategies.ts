import type { ScatterRead, Strategy } from './read-plan';

const restricted = new WeakMap<ScatterRead, ScatterRead>();

/** The read without its other strategies. The router caches by read, so the first answer for each is kept. */
export function onlyStrategies(read: ScatterRead, isKept: (strategy: Strategy) => boolean): ScatterRead {
  function* strategies(): Iterable<Strategy> {
    for (const strategy of read.strategies()) if (isKept(strategy)) yield strategy;
  }
  if (!restricted.has(read)) restricted.set(read, { ...read, strategies });
  return restricted.get(read) ?? read;
}
