import { YardError } from '@pgyard/errors';

import { canonicalKey, type KeyType, type ShardKey } from '../keys/key';

/** The keys and indexes that lead to a field, such as `['shards', 'a', 'weight']`. */
export type FieldPath = readonly (string | number)[];

/** A map that breaks a rule. Its code is `PGYARD_MAP_INVALID`. */
export class InvalidMapError extends YardError {
  /** The message is the path, joined with dots, and then `problem`. */
  constructor(
    /** The field at fault, as pgyard.json names it. */
    readonly path: FieldPath,
    /** The message without the path. */
    readonly problem: string,
    hint: string,
  ) {
    super('PGYARD_MAP_INVALID', `${path.join('.')}: ${problem}`, hint);
  }
}

/** How to write a key of each type. */
export const KEY_HINTS: Record<KeyType, string> = {
  integer: 'give a whole number that fits in a bigint.',
  text: 'give a string with no NUL character.',
  uuid: 'give 32 hexadecimal digits, as in "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11".',
  citext: 'give a string in lower case, with no NUL character.',
  date: 'give a date as in "2025-01-31".',
  timestamp: 'give a date and a time as in "2025-01-31 08:00:00".',
  timestamptz: 'give a date, a time and an offset as in "2025-01-31 08:00:00+00".',
};

export function storedKey(type: KeyType, text: string, path: FieldPath): ShardKey {
  const key = canonicalKey(type, text);
  if (key !== undefined) return key;
  throw new InvalidMapError(path, `${JSON.stringify(text)} is not a key of type ${type}.`, KEY_HINTS[type]);
}
