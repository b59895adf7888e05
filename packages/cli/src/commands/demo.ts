import type { Command } from 'commander';

import type { Context } from '../io/context';
import { runDemo } from '../demo/run-demo';

export function addDemo(program: Command, context: Context): void {
  program
    .command('demo')
    .description('start a local cluster, show pgyard at work, and clean up')
    .option('--keep', 'leave the cluster up until Ctrl-C')
    .action(({ keep }: { keep?: boolean }) => runDemo(keep === true, context));
}
