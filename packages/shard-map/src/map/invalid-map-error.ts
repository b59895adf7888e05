import { YardError } from '@pgyard/errors';

import { canonicalKey, type KeyType, type ShardKey } from '../keys/key';

export type FieldPath = readonly (string | number)[];

/** A map that breaks a rule. `path` names the field as pgyard.json does. */
export class InvalidMapError extends YardError {
  constructor(
    readonly path: FieldPath,
    readonly problem: string,
    hint: string,
  ) {
    super('PGYARD_MAP_INVALID', `${path.join('.')}: ${problem}`, hint);
  }
}

const KEY_HINTS: Record<KeyType, string> = {
  integer: 'give a whole number that fits in a bigint.',
  text: 'give a string with no NUL character.',
  uuid: 'give 32 hexadecimal digits, as in "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11".',
};

export function storedKey(type: KeyType, text: string, path: FieldPath): ShardKey {
  const key = canonicalKey(type, text);
  if (key !== undefined) return key;
  throw new InvalidMapError(path, `${JSON.stringify(text)} is not a key of type ${type}.`, KEY_HINTS[type]);
}
