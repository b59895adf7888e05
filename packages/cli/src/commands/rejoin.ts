import { rejoin, type RejoinResult } from '@pgyard/replica-health';
import type { Command } from 'commander';

import type { Context } from '../io/context';
import { approved, oneShardOf, type ShardArguments } from '../flags/failover-arguments';

interface RejoinArguments extends ShardArguments {
  readonly dataDir: string;
  readonly binDir?: string;
  readonly rebuild?: boolean;
}

export function addRejoin(program: Command, context: Context): void {
  program
    .command('rejoin')
    .description('turn a stopped former primary on this machine into a standby of the current one')
    .requiredOption('--data-dir <directory>', "the stopped server's data directory")
    .option('--shard <name>', 'needed if several have replicas')
    .option('--bin-dir <directory>', 'where pg_rewind and pg_basebackup are')
    .option('--rebuild', 'copy the primary instead of rewinding, and keep the old directory')
    .option('--dry-run', 'run the checks, but change nothing')
    .option('-y, --yes', 'do not ask')
    .action((_options, command: Command) => run(command.optsWithGlobals<RejoinArguments>(), context));
}

async function run(options: RejoinArguments, context: Context): Promise<void> {
  const { output } = context;
  const { shard, nodes } = await oneShardOf(options, context);
  const result = await rejoin({
    nodes,
    dataDirectory: options.dataDir,
    binDirectory: options.binDir,
    rebuild: options.rebuild,
    approve: (plan) => approved(actionOf(plan), options, context),
  });
  output.result({ shard, ...result });
  if (!result.applied) return output.lines(`Dry run. This would ${actionOf(result)}.`);
  output.lines(`${result.dataDirectory} is now a standby of ${result.primary}. Start its server.`);
  if (result.keptAt !== null) output.lines(`The old files are in ${result.keptAt}.`);
}

function actionOf({ dataDirectory, primary, keptAt }: RejoinResult): string {
  return keptAt === null
    ? `rewind ${dataDirectory} to follow ${primary}, which discards whatever only it holds`
    : `move ${dataDirectory} aside and copy ${primary} in its place`;
}
