import { access, constants, lstat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';

import { configText, PLAN_TIMEOUT_MS, planSharding, type NodeAddress } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import type { Command } from 'commander';

import { seconds } from '../flags/changes';
import { addressFrom, DEFAULT_CONFIG, UsageError, type Context, type SourceOptions } from '../io/context';
import { planLines } from '../io/plan-summary';
import { ProgressDisplay } from '../io/progress-display';

interface PlanFlags extends SourceOptions {
  readonly tenant: string;
  readonly key?: string;
  readonly out: string;
  readonly force?: boolean;
  readonly replica?: string[];
  readonly statements?: string;
  readonly timeout: number;
}

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'its directory does not exist',
  EISDIR: 'it is a directory',
  EACCES: 'this user may not write it',
};

export function addPlan(program: Command, context: Context): void {
  program
    .command('plan')
    .description('read a database, and write a config that shards it by tenant')
    .requiredOption('--tenant <table>', 'the table that has one row for each tenant')
    .option('--key <column>', "that table's shard key (default: the unique column that most foreign keys use)")
    .option('--out <file>', 'where to write the config', DEFAULT_CONFIG)
    .option('--force', 'replace that file if it exists')
    .option('--replica <url>', 'a replica for the config; may be repeated', (url, urls: string[] = []) => [
      ...urls,
      url,
    ])
    .option('--statements <file>', "the application's SQL (default: pg_stat_statements, if installed)")
    .option('--timeout <seconds>', 'the longest that one statement may take', seconds, PLAN_TIMEOUT_MS / 1000)
    .action((_flags, command: Command) => plan(command.optsWithGlobals<PlanFlags>(), context));
}

async function plan(flags: PlanFlags, context: Context): Promise<void> {
  const { out, force = false } = flags;
  const { address, primary } = findDatabase(flags, context);
  const replicas = (flags.replica ?? []).map((url) => addressFrom('--replica', url, context.terminal.env).url);
  await checkWritable(out, force);
  const display = new ProgressDisplay(context);
  const report = await planSharding(address, {
    ...flags,
    timeoutMs: Math.ceil(flags.timeout * 1000),
    onProgress: ({ step, done, total }) => display.showStep(step, `: ${done} of ${total}`),
  }).finally(() => display.end());
  await writeFile(out, configText(report, primary, replicas), { flag: force ? 'w' : 'wx' }).catch((cause: unknown) => {
    throw unwritable(out, cause);
  });
  const { output } = context;
  output.result({ file: out, ...report });
  output.lines(
    ...planLines(report),
    '',
    report.routersOnly.reason,
    '',
    `Wrote ${out}. Nothing in the database has changed.`,
  );
  output.aside(...report.warnings.map((warning) => `warning: ${warning}`));
}

/** `primary` is the database's address as the config gives it. */
function findDatabase(flags: PlanFlags, { terminal: { env } }: Context): { address: NodeAddress; primary: string } {
  if (flags.config !== undefined) throw new UsageError('plan reads no config.', 'name the one to write with --out.');
  if (flags.url !== undefined) {
    const address = addressFrom('--url', flags.url, env);
    return { address, primary: address.url };
  }
  if (!env.DATABASE_URL) throw new UsageError('no database is given.', 'set DATABASE_URL, or give --url.');
  return { address: addressFrom('DATABASE_URL', env.DATABASE_URL, env), primary: '${DATABASE_URL}' };
}

/** Before the work, which can take minutes. */
async function checkWritable(file: string, force: boolean): Promise<void> {
  const found = await lstat(file).catch(() => undefined);
  if (found?.isDirectory()) throw unwritable(file, { code: 'EISDIR' });
  if (found && !force) throw unwritable(file, { code: 'EEXIST' });
  await access(found ? file : dirname(file), constants.W_OK).catch((cause: unknown) => {
    throw unwritable(file, cause);
  });
}

function unwritable(file: string, cause: unknown): YardError {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  if (code === 'EEXIST')
    return new YardError('PGYARD_FILE_EXISTS', `${file} exists.`, 'give --out another path, or add --force.');
  const problem = `${file}: ${REASONS[code] ?? message}.`;
  return new YardError('PGYARD_FILE_UNWRITABLE', problem, 'give --out another path.', { cause });
}
