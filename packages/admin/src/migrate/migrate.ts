import { YardError } from '@pgyard/errors';
import type { Pool, PoolClient, PoolConfig } from '@pgyard/router';

import { eventually } from '../eventually';
import type { ClusterSource } from '../cluster/find-home';
import { Findings } from '../findings';
import { withClusterPool } from '../cluster/with-pool';
import { applyMigration, checksumOfSteps, type PendingMigration } from './apply-migration';
import { History, type HistoryEntry } from './history';
import { listFiles } from './list-files';
import { checksumOf, readMigrations, type Migration } from './read-migrations';
import { splitSteps } from './split-steps';
import { ToolHistory } from './tool-history';
import { unplacedWarnings } from './unplaced-warnings';

export const MIGRATE_TIMEOUT_MS = 3_600_000;
// "pgyardmi" in ASCII.
const MIGRATE_LOCK = 0x7067_7961_7264_6d69n;

export interface MigrateReport {
  /** By this run. */
  readonly applied: readonly string[];
  readonly pending: readonly string[];
  /** By an earlier run, or by Prisma or Drizzle. */
  readonly alreadyApplied: readonly string[];
}

export interface MigrateOptions {
  /** Asked if there are files to apply. False leaves everything as it is. */
  readonly approve?: (pending: readonly string[]) => boolean | Promise<boolean>;
  readonly onApplied?: (name: string) => void;
  readonly onWarning?: (message: string) => void;
  /** Called once, if another run has the lock. */
  readonly onWait?: () => void;
  /** For each statement, and for the wait for another run. */
  readonly timeoutMs?: number;
  readonly unenforcedConstraints?: PoolConfig['unenforcedConstraints'];
}

/** Applies the SQL files of a directory that have not run yet, in order. */
export async function migrate(
  source: ClusterSource,
  directory: string,
  options: MigrateOptions = {},
): Promise<MigrateReport> {
  const { timeoutMs = MIGRATE_TIMEOUT_MS, unenforcedConstraints } = options;
  const listing = await listFiles(directory);
  for (const warning of listing.warnings) options.onWarning?.(warning);
  const migrations = await readMigrations(directory, listing);
  const work = async (pool: Pool): Promise<MigrateReport> => {
    const client = await pool.connect();
    // A lost connection also fails the next statement, which is where it is reported.
    client.on('error', () => undefined);
    try {
      await lock(client, timeoutMs, options.onWait);
      // A run that was killed in mid-commit still holds locks on the other shards.
      await pool.recover();
      return await applyPending(client, migrations, listing.leftOut, options);
    } finally {
      // Closing it rolls back and unlocks.
      client.release(true);
    }
  };
  const report = await withClusterPool(source, work, {
    catalog: 'optional',
    pool: { readFrom: 'primary', statement_timeout: timeoutMs, unenforcedConstraints },
  });
  if (report.applied.length > 0) for (const warning of await unplacedWarnings(source)) options.onWarning?.(warning);
  return report;
}

// The connection that holds the lock also commits the records, so a run that has lost the lock can commit nothing. The
// lock is polled for, since CREATE INDEX CONCURRENTLY in the other run would wait for a statement blocked on it.
async function lock(client: PoolClient, timeoutMs: number, onWait: (() => void) | undefined): Promise<void> {
  let locked = false;
  const take = async (): Promise<boolean> =>
    (locked = (await client.query(`SELECT WHERE pg_catalog.pg_try_advisory_lock(${MIGRATE_LOCK})`)).rowCount === 1);
  if (await take()) return;
  onWait?.();
  await eventually(take, timeoutMs);
  if (locked) return;
  const hint = 'wait for it to end, or allow more time with --timeout.';
  throw new YardError('PGYARD_BUSY', 'another "pgyard migrate" is running on this cluster.', hint);
}

async function applyPending(
  client: PoolClient,
  migrations: readonly Migration[],
  leftOut: readonly string[],
  { approve = () => true, onApplied, onWarning }: MigrateOptions,
): Promise<MigrateReport> {
  const history = await History.open(client);
  const tool = await ToolHistory.open(client, migrations);
  const findings = new Findings();
  // A file that ran while its directory was read as a flat one is not missing.
  const entries = (await history.entries()).filter(({ name }) => !leftOut.some((one) => one.normalize() === name));
  const unrecorded = migrations.filter(
    ({ name }) => !entries.some((one) => one.name === name && one.state === 'applied'),
  );
  const byTool = (await tool?.appliedAmong(migrations, unrecorded, findings)) ?? [];
  const isOurs = ({ name }: { name: string }): boolean => !byTool.includes(name);
  const pending = pendingAmong(migrations.filter(isOurs), entries.filter(isOurs), findings);
  findings.stopIfRefused();
  for (const warning of findings.warnings) onWarning?.(warning);
  const names = pending.map(({ name }) => name);
  const alreadyApplied = migrations.map(({ name }) => name).filter((name) => !names.includes(name));
  if (names.length === 0 || !(await approve(names))) return { applied: [], pending: names, alreadyApplied };
  await history.create();
  for (const migration of pending) {
    await applyMigration(client, history, tool, migration);
    onApplied?.(migration.name);
  }
  return { applied: names, pending: [], alreadyApplied };
}

function pendingAmong(
  migrations: readonly Migration[],
  entries: readonly HistoryEntry[],
  findings: Findings,
): PendingMigration[] {
  for (const { name, steps } of entries) {
    if (steps === 0 || migrations.some((migration) => migration.name === name)) continue;
    const hint = 'check the directory and put the file back, or delete its row from pgyard_migrations.';
    findings.refuse('PGYARD_MIGRATION_MISSING', `${name} has been applied, but is not in the directory.`, hint);
  }
  return migrations.flatMap((migration): PendingMigration[] => {
    const { name, text } = migration;
    const progress = entries.find((entry) => entry.name === name);
    const isApplied = progress?.state === 'applied';
    const steps = isApplied ? [] : splitSteps(migration);
    const checksum = isApplied ? checksumOf(text) : checksumOfSteps(steps.slice(0, progress?.steps));
    if (progress && progress.checksum !== checksum) {
      const message = `${name} has changed since ${isApplied ? 'it' : 'its first part'} was applied.`;
      findings.refuse('PGYARD_MIGRATION_CHANGED', message, 'restore it, and put the change in a new file.');
    }
    // A file whose failed last step has been taken out still needs its record finished.
    const isCutShort = progress?.steps === steps.length;
    const rest = isCutShort ? [{ begin: 'BEGIN', statements: [] }] : [];
    return isApplied ? [] : [{ ...migration, steps: [...steps, ...rest], progress }];
  });
}
