import type { YardErrorCode } from '@pgyard/errors';

/** Why rows cannot move. It is a finding before a move, and undoes the batch during one. */
export type Problem = [code: YardErrorCode, message: string, hint: string];

export type TextValues = readonly (string | null)[];

const MAX_VALUE_LENGTH = 64;

/** SQL for a value as its type prints it, which a cast to text may not do. */
export function textSql(value: string): string {
  return `CASE WHEN num_nulls(${value}) = 0 THEN format('%s', ${value}) END`;
}

/** As in PostgreSQL's own messages: `(a, b)=(1, null)`. */
export function describeValues(names: readonly string[], values: TextValues): string {
  const shown = values.map((value) =>
    value !== null && value.length > MAX_VALUE_LENGTH ? `${value.slice(0, MAX_VALUE_LENGTH)}…` : (value ?? 'null'),
  );
  return `(${names.join(', ')})=(${shown.join(', ')})`;
}
