import { createHash } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { loadModule } from 'libpg-query';

import { decoded, invalidMigration, reading } from './file-errors';
import type { ListedFile, Listing } from './list-files';

export interface Migration extends Omit<ListedFile, 'path'> {
  readonly name: string;
  readonly text: string;
  readonly layout: Listing['layout'];
}

// A string holds just under 512 MiB.
const MAX_MEBIBYTES = 500;

export async function readMigrations(directory: string, { files, layout }: Listing): Promise<Migration[]> {
  await loadModule();
  const migrations: Migration[] = [];
  for (const { path: name, ...known } of files) {
    const path = join(directory, name);
    if ((await reading(path, () => stat(path), 'put the file back.')).size > MAX_MEBIBYTES * 1024 * 1024) {
      const hint = "split it. For a dump, use pg_dump's --section and --table.";
      throw invalidMigration(name, `it is larger than ${MAX_MEBIBYTES} MiB.`, hint);
    }
    const text = decoded(name, await reading(path, () => readFile(path)));
    // macOS and Linux may spell one name with different code points.
    migrations.push({ ...known, name: name.normalize(), text, layout });
  }
  return migrations;
}

/** The same whatever encoding and line ends the file was saved with. */
export function checksumOf(text: string): string {
  const hash = createHash('sha256');
  for (const piece of piecesOf(text.trim())) hash.update(piece.replace(/\r\n?/g, '\n'));
  return hash.digest('hex');
}

/** Whole lines, about a megabyte at a time, so that a dump is not copied as a whole. */
export function* piecesOf(text: string): Generator<string> {
  for (let start = 0; start < text.length;) {
    const end = text.indexOf('\n', start + 1024 * 1024) + 1 || text.length;
    yield text.slice(start, end);
    start = end;
  }
}
