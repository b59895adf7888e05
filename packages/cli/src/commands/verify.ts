import { DEFAULT_TIMEOUT_MS, verify } from '@pgyard/rebalancer';
import type { Command } from 'commander';

import { seconds } from '../flags/changes';
import { findCluster, type Context, type SourceOptions } from '../io/context';
import { table } from '../io/output';
import { formatCount } from '../io/units';

export function addVerify(program: Command, { terminal, output }: Context): void {
  program
    .command('verify')
    .description('check that each row is on its owner and only there, and that the shards agree')
    .option('--timeout <seconds>', 'the longest that one statement may take', seconds, DEFAULT_TIMEOUT_MS / 1000)
    .action(async (_flags, command: Command) => {
      const flags = command.optsWithGlobals<SourceOptions & { timeout: number }>();
      const source = await findCluster(flags, terminal);
      const report = await verify({ source, env: terminal.env, timeoutMs: Math.ceil(flags.timeout * 1000) });
      output.result(report);
      output.aside(...report.warnings.map((warning) => `warning: ${warning}`));
      const rows = report.tables.map(({ shard, table: name, rows }) => [shard, name, formatCount(rows)]);
      output.lines(...table([['SHARD', 'TABLE', 'ROWS'], ...rows]), '', 'Every row is on its owner, and only there.');
    });
}
