import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';

import { YardError } from '@pgyard/errors';

import type { Environment, NodeAddress } from '../nodes/node-address';
import { parseConfig, type Config } from './config';

const MAX_MEBIBYTES = 16;
const MAX_BYTES = MAX_MEBIBYTES * 1024 * 1024;

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a directory',
  ENOTDIR: 'it is no directory',
  EACCES: 'this user may not read it',
};

export function unreadableBecause(error: unknown): string {
  const { code = '', message } = error as NodeJS.ErrnoException;
  return REASONS[code] ?? message;
}

export async function loadConfig(file: string, env: Environment, login?: NodeAddress): Promise<Config> {
  let contents: Buffer;
  try {
    contents = await buffer(createReadStream(file, { end: MAX_BYTES }));
  } catch (cause) {
    throw new YardError(
      'PGYARD_CONFIG_UNREADABLE',
      `${file}: ${unreadableBecause(cause)}.`,
      'give the path of your pgyard.json with --config (docs/configuration.md).',
      { cause },
    );
  }
  if (contents.length > MAX_BYTES) {
    const hint = 'check the path. Hash a key that has too many values to list.';
    throw new YardError('PGYARD_CONFIG_INVALID', `${file}: it is larger than ${MAX_MEBIBYTES} MiB.`, hint);
  }
  return parseConfig(contents, file, env, login);
}
