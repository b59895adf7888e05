import { withClusterPool } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import type { Command } from 'commander';

import { findCluster, type Context, type SourceOptions } from '../io/context';
import { table } from '../io/output';

interface RecoverOptions extends SourceOptions {
  readonly dryRun?: boolean;
}

export function addRecover(program: Command, context: Context): void {
  program
    .command('recover')
    .description('finish the commits across shards that dead routers left half done')
    .option('--dry-run', 'show what would be committed and rolled back')
    .option('-y, --yes', 'accepted for uniformity: it only carries out what was decided, and never asks')
    .action((_options, command: Command) => recover(command.optsWithGlobals<RecoverOptions>(), context));
}

async function recover(options: RecoverOptions, { terminal, output }: Context): Promise<void> {
  const dryRun = options.dryRun === true;
  const transactions = await withClusterPool(await findCluster(options, terminal), (pool) => pool.recover({ dryRun }));
  const stuck = transactions.find(({ error }) => error !== undefined);
  if (transactions.length === 0) output.lines('No prepared transaction of this cluster is left.');
  else if (dryRun) output.lines('Dry run. The outcomes would be:');
  output.lines(...table(transactions.map(({ shard, gid, outcome }) => [shard, gid, outcome])));
  if (!stuck) return output.result({ applied: !dryRun, transactions });
  throw new YardError(
    'PGYARD_COMMIT_UNFINISHED',
    `${stuck.gid} could not be finished on shard "${stuck.shard}": ${stuck.error}.`,
    'bring back every primary, and connect as the role that prepared it or as a superuser.',
  );
}
