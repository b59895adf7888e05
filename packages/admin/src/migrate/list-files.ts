import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { z } from 'zod';

import { decoded, invalidMigration, reading } from './file-errors';

export interface ListedFile {
  /** From the directory, with `/` on every system. */
  readonly path: string;
  /** What Prisma or Drizzle calls it. */
  readonly tag?: string;
  /** The time that Drizzle records for it, in milliseconds. */
  readonly createdAt?: number;
}

export interface Listing {
  readonly layout: 'flat' | 'prisma' | 'drizzle';
  /** In the order in which they run. */
  readonly files: readonly ListedFile[];
  /** SQL files that the layout has no place for. */
  readonly leftOut: readonly string[];
  readonly warnings: readonly string[];
}

const JOURNAL = 'meta/_journal.json';
const PRISMA_LOCK = 'migration_lock.toml';
const journalSchema = z.object({ entries: z.array(z.object({ tag: z.string(), when: z.number().optional() })) });

/** Finds a directory's migrations, in the order of the tool that wrote them. */
export async function listFiles(directory: string): Promise<Listing> {
  const names = (await reading(directory, () => readdir(directory))).filter((name) => !name.startsWith('.'));
  const has = (path: string): boolean => existsSync(join(directory, path));
  const flat = names.filter((name) => /\.sql$/i.test(name) && !/[._-]down\.sql$/i.test(name));
  const folders = names.filter((name) => has(`${name}/migration.sql`));
  if (has(JOURNAL)) {
    const files = await journalFiles(directory);
    const leftOut = flat.filter((name) => !files.some(({ path }) => path.normalize() === name.normalize()));
    return { layout: 'drizzle', files, leftOut, warnings: notRun(leftOut, `${JOURNAL} does not list`) };
  }
  if (folders.length > 0 && (flat.length === 0 || has(PRISMA_LOCK))) {
    // Both tools sort with localeCompare, which takes digits one by one.
    const files = folders
      .sort(new Intl.Collator('en').compare)
      .map((tag) => ({ path: `${tag}/migration.sql`, tag, createdAt: timeIn(tag) }));
    const warnings = notRun(flat, 'no migration folder holds');
    return { layout: has(PRISMA_LOCK) ? 'prisma' : 'drizzle', files, leftOut: flat, warnings };
  }
  flat.sort(new Intl.Collator('en', { numeric: true }).compare);
  const leftOut = folders.map((name) => `${name}/migration.sql`);
  const warnings = [...orderWarning(flat), ...notRun(leftOut, 'the directory has .sql files of its own beside')];
  return { layout: 'flat', files: flat.map((path) => ({ path })), leftOut, warnings };
}

async function journalFiles(directory: string): Promise<ListedFile[]> {
  const path = join(directory, JOURNAL);
  const text = decoded(JOURNAL, await reading(path, () => readFile(path)));
  const hint = 'correct it, or restore the one that drizzle-kit wrote.';
  let entries: z.infer<typeof journalSchema>['entries'];
  try {
    ({ entries } = journalSchema.parse(JSON.parse(text)));
  } catch (cause) {
    throw invalidMigration(JOURNAL, 'it is not JSON with a list of "entries" that each have a "tag".', hint, cause);
  }
  const repeated = entries.find(({ tag }, at) => entries.findIndex((other) => other.tag === tag) < at);
  if (repeated) throw invalidMigration(JOURNAL, `it lists ${repeated.tag} twice.`, hint);
  return entries.map(({ tag, when }) => ({ path: `${tag}.sql`, tag, createdAt: when }));
}

function timeIn(folder: string): number | undefined {
  const time = Date.parse(folder.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d).*/, '$1-$2-$3T$4:$5:$6Z'));
  return /^\d{14}/.test(folder) && !Number.isNaN(time) ? time : undefined;
}

function notRun(names: readonly string[], why: string): string[] {
  return names.length === 0 ? [] : [`${why} these files, so they do not run: ${names.join(', ')}.`];
}

function orderWarning(names: readonly string[]): string[] {
  const at = names.findIndex((name, place) => name > (names[place + 1] ?? name));
  if (at < 0) return [];
  return [
    `${names[at]} runs before ${names[at + 1]}, although plain text order has it after. pgyard compares numbers by value, and ignores case. If that is not meant, give the numbers one length.`,
  ];
}
