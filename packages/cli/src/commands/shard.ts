import { parsePeer } from '@pgyard/admin';
import { addShard, drainShard, removeShard } from '@pgyard/rebalancer';
import { InvalidArgumentError, Option, type Command } from 'commander';

import { addressFrom, type Context } from '../io/context';
import { runMove, weight, withChangeFlags, withMoveFlags, type MoveFlags } from '../flags/move-flags';
import { parseBytes } from '../io/units';

interface AddFlags extends MoveFlags {
  readonly replica?: string[];
  readonly peer?: string;
  readonly weight?: number;
  readonly spare?: boolean;
  readonly capacity?: number;
  readonly pgDump?: string;
}

export function addShardCommands(program: Command, context: Context): void {
  const shard = program.command('shard').description('change the set of shards');
  withMoveFlags(shard.command('add <name> <url>'))
    .description('check a server, give it the schema and the reference tables, and put it in the map')
    .option('--replica <url>', 'one of its replicas; may be repeated', (url, urls: string[] = []) => [...urls, url])
    .option('--peer <host:port>', 'where other servers reach it, if not at its URL', peer)
    .option('--weight <number>', 'its share at the next rebalance (default: 1)', weight)
    .addOption(new Option('--spare', 'keep it empty until "rebalance --watch" needs it').conflicts('weight'))
    .option('--capacity <size>', 'how much it can hold, for "rebalance --watch"', parseBytes)
    .option('--pg-dump <program>', 'copies the schema to an empty server (default: pg_dump)')
    .action((name: string, url: string, _flags, command: Command) =>
      add(name, url, command.optsWithGlobals(), context),
    );
  withMoveFlags(shard.command('drain <name>'))
    .description('set the weight of a shard to 0 and move away all that it owns')
    .action((name: string, _flags, command: Command) =>
      runMove(command.optsWithGlobals(), context, `Shard ${name} owns nothing.`, (options) =>
        drainShard(name, options),
      ),
    );
  withChangeFlags(shard.command('remove <name>'))
    .description('take a drained shard out of the map')
    .action((name: string, _flags, command: Command) =>
      runMove(command.optsWithGlobals(), context, `There is no shard ${name}.`, (options) =>
        removeShard(name, options),
      ),
    );
}

function add(name: string, url: string, flags: AddFlags, context: Context): Promise<void> {
  const { env } = context.terminal;
  const primary = addressFrom("the shard's URL", url, env);
  const replicas = (flags.replica ?? []).map((replica) => addressFrom('--replica', replica, env));
  const { peer, weight, spare, capacity, pgDump } = flags;
  return runMove(flags, context, `Shard ${name} is in the map already.`, (options) =>
    addShard({ name, primary, replicas, peer, weight, spare, capacity, pgDump }, options),
  );
}

function peer(text: string): string {
  if (parsePeer(text)) return text.trim();
  throw new InvalidArgumentError('Give it as host:port.');
}
