import { YardError } from '@pgyard/errors';

import { ConfigProblem } from '../config/config-problem';
import { decodeText } from '../config/decode-text';
import { unreadableBecause } from '../config/load-config';

export function invalidMigration(where: string, problem: string, hint: string, cause?: unknown): YardError {
  return new YardError('PGYARD_MIGRATION_INVALID', `${where}: ${problem}`, hint, { cause });
}

export function decoded(name: string, bytes: Uint8Array): string {
  try {
    return decodeText(bytes);
  } catch (error) {
    if (!(error instanceof ConfigProblem)) throw error;
    throw invalidMigration(`${name}:${String(error.where)}`, error.message, error.hint);
  }
}

export async function reading<T>(
  path: string,
  read: () => Promise<T>,
  hint = 'give the directory that holds your migrations.',
): Promise<T> {
  try {
    return await read();
  } catch (cause) {
    throw new YardError('PGYARD_MIGRATION_UNREADABLE', `${path}: ${unreadableBecause(cause)}.`, hint, { cause });
  }
}
