import { DEFAULT_TIMEOUT_MS } from '@pgyard/admin';
import { upgrade } from '@pgyard/rebalancer';
import type { Command } from 'commander';

import { bullet, confirm, seconds } from '../flags/changes';
import { findCluster, UsageError, type Context, type SourceOptions } from '../io/context';

interface UpgradeFlags extends SourceOptions {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
  readonly timeout: number;
}

export function addUpgrade(program: Command, context: Context): void {
  const { terminal, output } = context;
  program
    .command('upgrade')
    .description('raise the catalog format, and make unique constraints hold across shards')
    .option('--dry-run', 'check the routers and show the changes, but make none')
    .option('-y, --yes', 'do not ask')
    .option('--timeout <seconds>', 'the longest that one statement may take', seconds, DEFAULT_TIMEOUT_MS / 1000)
    .action(async (_flags, command: Command) => {
      const flags = command.optsWithGlobals<UpgradeFlags>();
      const report = await upgrade({
        source: await findCluster(flags, terminal),
        env: terminal.env,
        timeoutMs: Math.ceil(flags.timeout * 1000),
        async approve({ from, to, changes }) {
          if (flags.dryRun) return false;
          if (flags.yes || from === to) return true;
          if (!terminal.ask) throw new UsageError(`this would ${changes[0]}.`, 'add --yes to go ahead.');
          await confirm(changes, context);
          return true;
        },
      });
      output.result(report);
      if (!report.applied && report.changes.length > 0)
        output.lines('Dry run. This would:', ...report.changes.map(bullet));
      else output.lines(`The catalog has format ${report.to}.`, ...report.changes.map(bullet));
    });
}
