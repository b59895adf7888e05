import { migrate, MIGRATE_TIMEOUT_MS } from '@pgyard/admin';
import { Option, type Command } from 'commander';

import { bullet, confirm, seconds } from '../flags/changes';
import { findCluster, type Context, type SourceOptions } from '../io/context';

interface MigrateOptions extends SourceOptions {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
  readonly timeout: number;
  readonly unenforcedConstraints: 'error' | 'warn';
}

export function addMigrate(program: Command, context: Context): void {
  program
    .command('migrate')
    .description('apply the SQL files of a directory to every shard, in order and once')
    .argument('<dir>', "a directory of .sql files, or Prisma's or Drizzle's migrations")
    .option('--dry-run', 'show the files that would be applied')
    .option('-y, --yes', 'do not ask')
    .option('--timeout <seconds>', 'the longest that one statement may take', seconds, MIGRATE_TIMEOUT_MS / 1000)
    .addOption(
      new Option('--unenforced-constraints <action>', 'what to do about a constraint that shards cannot enforce')
        .choices(['error', 'warn'])
        .default('error'),
    )
    .action((directory: string, _options, command: Command) =>
      applyFiles(directory, command.optsWithGlobals<MigrateOptions>(), context),
    );
}

async function applyFiles(directory: string, options: MigrateOptions, context: Context): Promise<void> {
  const { terminal, output } = context;
  const report = await migrate(await findCluster(options, terminal), directory, {
    timeoutMs: Math.ceil(options.timeout * 1000),
    unenforcedConstraints: options.unenforcedConstraints,
    approve: async (pending) => {
      if (options.dryRun) return false;
      if (!options.yes)
        await confirm(
          pending.map((name) => `apply ${name}`),
          context,
        );
      return true;
    },
    onWarning: (message) => output.aside(`warning: ${message}`),
    onWait: () => output.aside('Waiting for another "pgyard migrate" to end.'),
    onApplied: (name) => output.lines(`Applied ${name}`),
  });
  const { applied, pending, alreadyApplied } = report;
  output.result(report);
  if (pending.length > 0) output.lines('Dry run. This would apply:', ...pending.map(bullet));
  else if (applied.length + alreadyApplied.length === 0) output.aside(`warning: ${directory} has no .sql files.`);
  else if (applied.length === 0) output.lines('Nothing to do: every file has been applied.');
}
