import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { Command, CommanderError } from 'commander';

import { addDashboard } from './commands/dashboard';
import { addDemo } from './commands/demo';
import { addDoctor } from './commands/doctor';
import { addExplain } from './commands/explain';
import { addInit } from './commands/init';
import { addMigrate } from './commands/migrate';
import { addMonitor } from './commands/monitor';
import { addMove } from './commands/move';
import { addPlan } from './commands/plan';
import { addRebalance } from './commands/rebalance';
import { addRecover } from './commands/recover';
import { addRejoin } from './commands/rejoin';
import { addRun } from './commands/run';
import { addServe } from './commands/serve';
import { addShardCommands } from './commands/shard';
import { addStatus } from './commands/status';
import { addSwitchover } from './commands/switchover';
import { addUpgrade } from './commands/upgrade';
import { addVerify } from './commands/verify';
import { DEFAULT_CONFIG, ReportedFailure, UsageError } from './io/context';
import { Output } from './io/output';
import type { Terminal } from './io/terminal';

/** Runs one command line and gives its exit status: 0 for success, 1 for failure, 2 for wrong usage. */
export async function run(args: readonly string[], terminal: Terminal): Promise<number> {
  // Read here, so that an error in the other arguments is also reported as JSON.
  const options = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  const output = new Output(terminal, options.includes('--json'));
  const program = new Command('pgyard')
    .description('PostgreSQL read/write routing and sharding inside a Node.js application')
    .version(packageVersion(__dirname))
    .option('--url <url>', 'the home shard (default: DATABASE_URL)')
    .option('--config <file>', `the config (default: ${DEFAULT_CONFIG})`)
    .option('--json', 'print one JSON value')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ writeOut: terminal.out, writeErr: terminal.err, outputError: () => undefined })
    .exitOverride();
  for (const add of [
    addDemo,
    addPlan,
    addInit,
    addUpgrade,
    addStatus,
    addDashboard,
    addDoctor,
    addExplain,
    addMigrate,
    addRun,
    addServe,
    addShardCommands,
    addRebalance,
    addMove,
    addVerify,
    addRecover,
    addMonitor,
    addSwitchover,
    addRejoin,
  ])
    add(program, { terminal, output });

  try {
    await program.parseAsync(args, { from: 'user' });
    return 0;
  } catch (thrown) {
    if (thrown instanceof CommanderError && thrown.exitCode === 0) return 0;
    if (thrown instanceof ReportedFailure) return thrown.status;
    const error = thrown instanceof CommanderError ? usageError(thrown) : thrown;
    output.failure(error);
    return error instanceof UsageError ? 2 : 1;
  }
}

function usageError({ code, message }: CommanderError): UsageError {
  const problem = code === 'commander.help' ? 'no known command is given.' : message.replace(/^error: /, '');
  return new UsageError(problem, 'see "pgyard --help", or "pgyard COMMAND --help".');
}

// The sources and the built files lie at different depths below the package's root.
function packageVersion(directory: string): string {
  try {
    const { name, version } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8')) as Record<
      string,
      string
    >;
    if (name === 'pgyard' && version) return version;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
  }
  return dirname(directory) === directory ? 'unknown' : packageVersion(dirname(directory));
}
