import { asError, sqlStateOf, YardError } from '@pgyard/errors';
import type { PoolClient } from '@pgyard/router';

import type { History, HistoryEntry } from './history';
import { checksumOf, type Migration } from './read-migrations';
import type { FileStatement, Step } from './split-steps';

export interface PendingMigration extends Migration {
  readonly steps: readonly Step[];
  /** What an earlier run got done. */
  readonly progress: HistoryEntry | undefined;
}

/** What CREATE and DROP say when they run a second time. */
const ALREADY_DONE = ['42P07', '42704', '42P04', '3D000'];

export function checksumOfSteps(steps: readonly Step[]): string {
  return checksumOf(steps.flatMap(({ statements }) => statements.map(({ sql }) => sql.trim())).join(';'));
}

/** Runs the steps that are left. One in a transaction commits together with its record. */
export async function applyMigration(client: PoolClient, history: History, migration: PendingMigration): Promise<void> {
  const { name, text, steps, progress } = migration;
  const entry = (done: number, state: HistoryEntry['state'] = 'partial'): HistoryEntry =>
    done === steps.length
      ? { name, state: 'applied', steps: done, checksum: checksumOf(text) }
      : { name, state, steps: done, checksum: checksumOfSteps(steps.slice(0, done)) };
  const run = async (statements: readonly FileStatement[], harmless: readonly string[] = []): Promise<void> => {
    for (const { sql, line } of statements) {
      await client.query(sql).catch((error: unknown) => {
        if (!harmless.includes(sqlStateOf(error) ?? '')) throw failure(`${name}:${line}`, error);
      });
    }
  };

  for (const [at, { begin, statements }] of steps.entries()) {
    if (at < (progress?.steps ?? 0)) await run(statements.filter(({ isSetting }) => isSetting));
    else if (begin === undefined) {
      await history.record(entry(at, 'running'));
      try {
        await run(statements, progress?.state === 'running' && progress.steps === at ? ALREADY_DONE : []);
      } catch (error) {
        // If this fails too, the connection is gone and the statement may yet finish.
        await history.record(entry(at)).catch(() => undefined);
        throw error;
      }
      await history.record(entry(at + 1));
    } else {
      await client.query(begin);
      // First, because the file may change to a role that cannot write it.
      await history.record(entry(at + 1));
      await run(statements);
      await client.query('COMMIT').catch((error: unknown) => Promise.reject(failure(name, error)));
    }
  }
  await client.query('RESET ROLE; RESET ALL');
}

function failure(where: string, cause: unknown): YardError {
  const { message, hint, detail, code } = asError(cause) as Error & { hint?: string; detail?: string; code?: string };
  const again = 'The files before it stay applied: correct it, and run the command again.';
  if (cause instanceof YardError)
    return new YardError(cause.code, `${where}: ${message}`, `${hint} ${again}`, { cause });
  const said = [`${where}: ${message}${code ? ` (${code})` : ''}.`, detail].filter(Boolean).join(' ');
  return new YardError('PGYARD_MIGRATION_FAILED', said, [hint, again].filter(Boolean).join(' '), { cause });
}
