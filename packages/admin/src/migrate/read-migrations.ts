import { createHash } from 'node:crypto';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { YardError } from '@pgyard/errors';
import { loadModule } from 'libpg-query';

import { ConfigProblem } from '../config/config-problem';
import { decodeText } from '../config/decode-text';
import { unreadableBecause } from '../config/load-config';
import { invalidMigration } from './split-steps';

export interface Migration {
  readonly name: string;
  readonly text: string;
}

const MAX_MEBIBYTES = 32;
// How dbmate, goose and sql-migrate begin the part of a file that undoes the rest.
const DOWN_SECTION = /^--\s*(migrate:down|\+goose\s+down|\+migrate\s+down)\b/im;

/** The directory's SQL files, with numbers in their names ordered by value. */
export async function readMigrations(directory: string): Promise<Migration[]> {
  await loadModule();
  const names = (await reading(directory, () => readdir(directory))).filter(
    (name) => /\.sql$/i.test(name) && !/^\.|[._-]down\.sql$/i.test(name),
  );
  const migrations: Migration[] = [];
  for (const name of names.sort(new Intl.Collator('en', { numeric: true }).compare)) {
    const path = join(directory, name);
    if ((await reading(path, () => stat(path))).size > MAX_MEBIBYTES * 1024 * 1024) {
      throw invalidMigration(name, `it is larger than ${MAX_MEBIBYTES} MiB.`, 'split it, or load the rows with COPY.');
    }
    const text = decoded(name, await reading(path, () => readFile(path)));
    if (DOWN_SECTION.test(text)) {
      throw invalidMigration(name, 'it has a "down" section, which would run too.', 'move that to a .down.sql file.');
    }
    // macOS and Linux may spell one name with different code points.
    migrations.push({ name: name.normalize(), text });
  }
  return migrations;
}

/** The same whatever encoding and line ends the file was saved with. */
export function checksumOf(text: string): string {
  return createHash('sha256').update(text.replace(/\r\n?/g, '\n').trim()).digest('hex');
}

function decoded(name: string, bytes: Uint8Array): string {
  try {
    return decodeText(bytes);
  } catch (error) {
    if (!(error instanceof ConfigProblem)) throw error;
    throw invalidMigration(`${name}:${String(error.where)}`, error.message, error.hint);
  }
}

async function reading<T>(path: string, read: () => Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (cause) {
    const hint = 'give the directory that holds your .sql files.';
    throw new YardError('PGYARD_MIGRATION_UNREADABLE', `${path}: ${unreadableBecause(cause)}.`, hint, { cause });
  }
}
