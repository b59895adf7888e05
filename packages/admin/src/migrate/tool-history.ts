import { createHash } from 'node:crypto';

import type { PoolClient } from '@pgyard/router';

import type { Findings } from '../findings';
import type { Migration } from './read-migrations';

/** A row of Prisma's or Drizzle's table. */
interface ToolEntry {
  readonly tag: string | null;
  readonly createdAt: number | null;
  readonly hash: string;
  readonly hasFailed: boolean;
}

interface Tables {
  /** Qualified and quoted. */
  readonly prisma: string | null;
  readonly hasDrizzle: boolean;
  readonly drizzleHasNames: boolean;
}

const DRIZZLE = 'drizzle.__drizzle_migrations';
// to_regclass would fail for a role without rights on the schema, which need not concern it.
const DRIZZLE_OID = `(SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
  WHERE nspname = 'drizzle' AND relname = '__drizzle_migrations')`;
const LOCATE = `SELECT
  (SELECT relnamespace::pg_catalog.regnamespace || '._prisma_migrations' FROM pg_catalog.pg_class
    WHERE oid = pg_catalog.to_regclass('_prisma_migrations')) AS prisma,
  ${DRIZZLE_OID} IS NOT NULL AS "hasDrizzle",
  EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = ${DRIZZLE_OID} AND attname = 'name') AS "drizzleHasNames"`;

/** The record of Prisma or Drizzle, in a database that the tool itself has migrated. No file may run by both. */
export class ToolHistory {
  private constructor(
    private readonly client: PoolClient,
    private readonly tool: 'Prisma' | 'Drizzle',
    private readonly table: string,
    private readonly hasNames: boolean,
  ) {}

  /** Undefined if the database has no table of the tool that the files are from. */
  static async open(client: PoolClient, migrations: readonly Migration[]): Promise<ToolHistory | undefined> {
    const [first] = migrations;
    if (!first || first.layout === 'flat') return undefined;
    const [tables] = (await client.query<Tables>(LOCATE)).rows;
    const isDrizzle = first.layout === 'drizzle' && tables?.hasDrizzle === true;
    if (isDrizzle) return new ToolHistory(client, 'Drizzle', DRIZZLE, tables.drizzleHasNames);
    // Prisma's folders may lack their lock file.
    const isInFolders = first.name.endsWith('/migration.sql');
    return isInFolders && tables?.prisma ? new ToolHistory(client, 'Prisma', tables.prisma, true) : undefined;
  }

  /** The names of those of `unrecorded` that the tool has applied. Refuses the files of which that is not certain. */
  async appliedAmong(
    all: readonly Migration[],
    unrecorded: readonly Migration[],
    findings: Findings,
  ): Promise<string[]> {
    const entries = await this.entries();
    // A file that was renamed, or given another time, is known by its contents.
    const spare = entries.filter((entry) => !all.some((migration) => isEntryOf(entry, migration)));
    const latest = entries.reduce((time, { createdAt }) => Math.max(time, createdAt ?? -Infinity), -Infinity);
    return unrecorded.flatMap((migration) => {
      const { name, text, createdAt } = migration;
      const hashes = hashesOf(text);
      const own = entries.filter((entry) => isEntryOf(entry, migration));
      const found = own.length > 0 ? own : spare.filter(({ hash }) => hashes.includes(hash));
      if (found.some(({ hasFailed }) => hasFailed)) {
        const hint = 'finish or undo it, and tell Prisma with "prisma migrate resolve".';
        findings.refuse('PGYARD_MIGRATION_FAILED', `Prisma began ${name} and did not finish it.`, hint);
      } else if (found.length === 0 && !this.hasNames && createdAt !== undefined && createdAt <= latest) {
        findings.refuse(
          'PGYARD_MIGRATION_INVALID',
          `${name} is older than the last migration in ${this.table} and has no row there, so Drizzle would take it as applied.`,
          `if it has run, add a row with created_at ${createdAt}. If not, give it a later time.`,
        );
      } else if (found.length > 0 && !found.some(({ hash }) => hashes.includes(hash))) {
        findings.warn(`${name} has changed since ${this.tool} applied it, and does not run again.`);
      }
      return found.length > 0 ? [name] : [];
    });
  }

  async record({ tag, text, createdAt }: Migration): Promise<void> {
    const [hash] = hashesOf(text);
    if (this.tool === 'Prisma') {
      await this.client.query(
        `INSERT INTO ${this.table} (id, checksum, migration_name, finished_at, applied_steps_count)
         VALUES (pg_catalog.gen_random_uuid(), $1, $2, pg_catalog.now(), 1)`,
        [hash, tag],
      );
      return;
    }
    const [column, value] = this.hasNames ? [', name', ', $3'] : ['', ''];
    const values = [hash, createdAt, ...(this.hasNames ? [tag] : [])];
    await this.client.query(`INSERT INTO ${this.table} (hash, created_at${column}) VALUES ($1, $2${value})`, values);
  }

  private async entries(): Promise<ToolEntry[]> {
    const sql =
      this.tool === 'Prisma'
        ? `SELECT migration_name AS tag, NULL AS "createdAt", checksum AS hash, finished_at IS NULL AS "hasFailed"
           FROM ${this.table} WHERE rolled_back_at IS NULL`
        : `SELECT ${this.hasNames ? 'name' : 'NULL'} AS tag, created_at::pg_catalog.float8 AS "createdAt", hash,
           false AS "hasFailed" FROM ${this.table}`;
    return (await this.client.query<ToolEntry>(sql)).rows;
  }
}

function isEntryOf(entry: ToolEntry, { name, tag, createdAt }: Migration): boolean {
  if (entry.tag !== null && entry.tag.normalize() === tag?.normalize()) return true;
  const isInFolder = name.endsWith('/migration.sql');
  if (entry.createdAt === null || (isInFolder && entry.tag !== null)) return false;
  // A folder's name has the time in whole seconds.
  return createdAt === (isInFolder ? entry.createdAt - (entry.createdAt % 1000) : entry.createdAt);
}

/** The tools hash a file as it is, so the checkout that they read may have had other line ends. */
function hashesOf(text: string): string[] {
  const forms = [text, text.replaceAll('\r\n', '\n'), text.replace(/\r?\n/g, '\r\n'), `\ufeff${text}`];
  return forms.map((form) => createHash('sha256').update(form).digest('hex'));
}
