import { formatBytes } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import { rebalance, relieveFullShard, type WatchRound } from '@pgyard/rebalancer';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { setTimeout as sleep } from 'node:timers/promises';

import { seconds } from '../flags/changes';
import { UsageError, type Context } from '../io/context';
import { count, reportLines, resultOf, runMove, weight, withMoveFlags, withMoveOptions } from '../flags/move-flags';
import type { MoveFlags } from '../flags/move-flags';
import { parseBytes } from '../io/units';

interface RebalanceFlags extends MoveFlags {
  readonly by?: 'weight' | 'size';
  readonly weight?: Map<string, number>;
  readonly watch?: boolean;
  readonly capacity?: number;
  readonly threshold: number;
  readonly interval: number;
}

/** After its first round, --watch warns of these errors and goes on. */
const PASSING = ['PGYARD_NODE_UNREACHABLE', 'PGYARD_BUSY', 'PGYARD_MOVE_BLOCKED'];

export function addRebalance(program: Command, context: Context): void {
  withMoveFlags(program.command('rebalance'))
    .description('move virtual shards until each shard has its share, or finish an interrupted move')
    .addOption(
      new Option('--by <measure>', 'what is shared out by weight (default: their number)').choices(['weight', 'size']),
    )
    .option('--weight <shard=number>', "change a shard's weight first; may be repeated", weights)
    .addOption(
      new Option('--watch', 'keep running, and give half of a full shard to a spare').conflicts(['by', 'weight']),
    )
    .option('--capacity <size>', 'with --watch: for the shards that have no capacity in the map', parseBytes)
    .option('--threshold <percent>', 'with --watch: how full is full', count(100), 80)
    .option('--interval <seconds>', 'with --watch: the time between measurements', seconds, 60)
    .action((_flags, command: Command) => {
      const flags = command.optsWithGlobals<RebalanceFlags>();
      if (flags.watch) return watch(flags, context);
      return runMove(flags, context, 'The shards are in balance.', (options) =>
        rebalance({ ...options, by: flags.by, weights: flags.weight }),
      );
    });
}

async function watch(flags: RebalanceFlags, context: Context): Promise<void> {
  const { terminal, output } = context;
  if (!flags.yes && !flags.dryRun)
    throw new UsageError('--watch moves rows without asking.', 'add --yes, or --dry-run.');
  const stop = new AbortController();
  void terminal.interrupted().then(() => {
    output.aside('Stopping once no move is under way. Interrupt again to stop now; a move can be resumed.');
    stop.abort();
  });
  const moves: object[] = [];
  let last: WatchRound | undefined;
  while (!stop.signal.aborted) {
    try {
      const round = await withMoveOptions(flags, context, (options) =>
        relieveFullShard({ ...options, capacity: flags.capacity, threshold: flags.threshold / 100 }),
      );
      const use = ({ use }: WatchRound): string =>
        use
          .map(
            ({ shard, bytes, capacity }) =>
              `${shard} ${Math.round((100 * bytes) / capacity)}% of ${formatBytes(capacity, 'tenths')}`,
          )
          .join(', ');
      if (!last || use(round) !== use(last)) output.lines(use(round));
      output.aside(...round.warnings.filter((one) => !last?.warnings.includes(one)).map((one) => `warning: ${one}`));
      if (round.report) moves.push(resultOf(round.report));
      if (round.report) output.lines(...reportLines(round.report));
      last = round;
    } catch (error) {
      if (!last || !(error instanceof YardError) || !PASSING.includes(error.code)) throw error;
      output.aside(`warning: ${error.message}`);
    }
    if (flags.dryRun) break;
    await sleep(flags.interval * 1000, undefined, { signal: stop.signal }).catch(() => undefined);
  }
  output.result({ use: last?.use ?? [], warnings: last?.warnings ?? [], moves });
}

function weights(text: string, earlier = new Map<string, number>()): Map<string, number> {
  const [name, value, extra] = text.split('=');
  if (!name || value === undefined || extra !== undefined) throw new InvalidArgumentError('Give it as shard=number.');
  return earlier.set(name, weight(value));
}
