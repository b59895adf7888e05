import { YardError } from '@pgyard/errors';

export function tooComplex(why: string): YardError {
  return new YardError(
    'PGYARD_TOO_COMPLEX',
    `this statement ${why}.`,
    'simplify it, or name its shard with route.shard (docs/queries.md#what-is-refused).',
  );
}

/** The parser bounds the depth of one tree, but not that of a chain of views or CTEs. */
export function withinStack<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof RangeError ? tooComplex('nests views and CTEs too deeply to be planned') : error;
  }
}
