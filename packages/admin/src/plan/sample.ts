import type { Table } from './schema-model';

const SAMPLE_BYTES = 8 * 1024 * 1024;

/**
 * Marks each statement that reads rows, so that a later run does not count it as the application's. It goes after the
 * first word, since pg_stat_statements drops a leading comment.
 */
export const OWN_STATEMENT = '/* pgyard plan */';

export interface Sample {
  /** Follows the table's alias. Empty if it is read whole. */
  readonly sql: string;
  /** The part of the table that is read, up to 1. */
  readonly share: number;
}

/** Picks pages at random, so that the cost does not grow with the table. */
export function sampleOf({ heapBytes }: Pick<Table, 'heapBytes'>): Sample {
  if (heapBytes <= SAMPLE_BYTES) return { sql: '', share: 1 };
  const share = SAMPLE_BYTES / heapBytes;
  return { sql: `TABLESAMPLE SYSTEM (${(100 * share).toPrecision(6)}) REPEATABLE (0)`, share };
}
