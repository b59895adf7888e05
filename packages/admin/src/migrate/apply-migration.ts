import { asError, sqlStateOf, YardError } from '@pgyard/errors';
import type { PoolClient } from '@pgyard/router';

import type { History, HistoryEntry } from './history';
import { checksumOf, type Migration } from './read-migrations';
import { sendStatement } from './send-statement';
import type { FileStatement, Step } from './split-steps';
import type { ToolHistory } from './tool-history';

export interface PendingMigration extends Migration {
  readonly steps: readonly Step[];
  /** What an earlier run got done. */
  readonly progress: HistoryEntry | undefined;
}

/** What CREATE and DROP say when they run a second time. */
const ALREADY_DONE = ['42P07', '42704', '42P04', '3D000'];

export function checksumOfSteps(steps: readonly Step[]): string {
  const textOf = ({ sql, data }: FileStatement): string => sql.trim() + (data === undefined ? '' : checksumOf(data));
  return checksumOf(steps.flatMap(({ statements }) => statements.map(textOf)).join(';'));
}

/** Runs the steps that are left. One in a transaction commits together with its record. */
export async function applyMigration(
  client: PoolClient,
  history: History,
  tool: ToolHistory | undefined,
  migration: PendingMigration,
): Promise<void> {
  const { name, text, steps, progress } = migration;
  const entry = (done: number, state: HistoryEntry['state'] = 'partial'): HistoryEntry =>
    done === steps.length
      ? { name, state: 'applied', steps: done, checksum: checksumOf(text) }
      : { name, state, steps: done, checksum: checksumOfSteps(steps.slice(0, done)) };
  const run = async (statements: readonly FileStatement[], harmless: readonly string[] = []): Promise<void> => {
    for (const statement of statements) {
      await sendStatement(client, statement).catch((error: unknown) => {
        if (!harmless.includes(sqlStateOf(error) ?? '')) throw failure(`${name}:${statement.line}`, error);
      });
    }
  };
  const recordDone = async (done: number): Promise<void> => {
    await history.record(entry(done));
    if (done === steps.length) await tool?.record(migration);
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
      await recordDone(at + 1);
    } else {
      await client.query(begin);
      const rest = statements.filter(({ isMode }) => !isMode);
      const firstWork = rest.findIndex(({ isPreamble }) => !isPreamble);
      const preamble = rest.splice(0, firstWork < 0 ? rest.length : firstWork);
      // The record takes the transaction's snapshot, which must come after its mode and its first locks.
      await run([...statements.filter(({ isMode }) => isMode), ...preamble]);
      // Before the rest, because the file may change to a role that cannot write it.
      await recordDone(at + 1);
      await run(rest);
      await client.query('COMMIT').catch((error: unknown) => Promise.reject(failure(name, error)));
    }
  }
  await client.query('RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL');
}

function failure(where: string, cause: unknown): YardError {
  const { message, hint, detail, code } = asError(cause) as Error & { hint?: string; detail?: string; code?: string };
  const again = 'The files before it stay applied: correct it, and run the command again.';
  if (cause instanceof YardError)
    return new YardError(cause.code, `${where}: ${message}`, `${hint} ${again}`, { cause });
  const said = [`${where}: ${message}${code ? ` (${code})` : ''}.`, detail].filter(Boolean).join(' ');
  return new YardError('PGYARD_MIGRATION_FAILED', said, [hint, again].filter(Boolean).join(' '), { cause });
}
