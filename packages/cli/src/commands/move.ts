import { abort, move, type Selection } from '@pgyard/rebalancer';
import type { KeyType } from '@pgyard/shard-map';
import { KEY_TYPES } from '@pgyard/shard-map/internal';
import { InvalidArgumentError, Option, type Command } from 'commander';

import { UsageError, type Context } from '../io/context';
import { runMove, withMoveFlags, type MoveFlags } from '../flags/move-flags';

interface Flags extends MoveFlags {
  readonly to: string;
  readonly virtualShards?: number[];
  readonly key?: string;
  readonly keyType?: KeyType;
  readonly distribution?: string;
  readonly range?: { readonly from?: string; readonly to?: string };
  readonly default?: boolean;
}

const MAX_VIRTUAL_SHARD = 65_535;

export function addMove(program: Command, context: Context): void {
  withMoveFlags(program.command('move'))
    .description('move chosen virtual shards, one key, a range or a list entry to a shard')
    .requiredOption('--to <shard>', 'where they go')
    .option('--virtual-shards <list>', 'such as 0-15,40', virtualShards)
    .option('--key <key>', 'one hashed key, or with --distribution one entry of a list')
    .addOption(new Option('--key-type <type>', 'of a hashed key that fits several').choices(KEY_TYPES))
    .option('--distribution <name>', 'a range or list distribution')
    .option('--range <from..to>', 'the end is not included, and either bound may be left out', range)
    .option('--default', 'all the keys that a list does not name')
    .action((_flags, command: Command) => {
      const flags = command.optsWithGlobals<Flags>();
      const selection = selectionOf(flags);
      return runMove(flags, context, `That is on shard ${flags.to}.`, (options) => move(selection, flags.to, options));
    });
  withMoveFlags(program.command('abort'))
    .description('give up an interrupted move. Batches that have been cut over stay where they are')
    .action((_flags, command: Command) => runMove(command.optsWithGlobals(), context, 'No move is under way.', abort));
}

function selectionOf({ virtualShards, key, keyType, distribution, range, default: isDefault }: Flags): Selection {
  if ([virtualShards, key, range, isDefault].filter((given) => given !== undefined).length === 1) {
    if (distribution === undefined && virtualShards) return { kind: 'virtual-shards', virtualShards };
    if (distribution === undefined && key !== undefined) return { kind: 'key', key, keyType };
    if (distribution !== undefined && range) return { kind: 'range', distribution, ...range };
    if (distribution !== undefined && !virtualShards) return { kind: 'entry', distribution, key };
  }
  throw new UsageError(
    'move needs one thing to move.',
    'give --virtual-shards or --key, or --distribution with one of --range, --key and --default.',
  );
}

function virtualShards(text: string): number[] {
  const numbers = new Set<number>();
  for (const part of text.split(',')) {
    const [, first, last = first] = /^\s*(\d+)(?:-(\d+))?\s*$/.exec(part) ?? [];
    if (!(Number(first) <= Number(last) && Number(last) <= MAX_VIRTUAL_SHARD)) {
      throw new InvalidArgumentError('Give numbers and ranges of them, such as 0-15,40.');
    }
    for (let number = Number(first); number <= Number(last); number++) numbers.add(number);
  }
  return [...numbers];
}

function range(text: string): Flags['range'] {
  const [from, to, extra] = text.split('..');
  if (to === undefined || extra !== undefined) throw new InvalidArgumentError('Give it as 100..200, 100.. or ..200.');
  return { from: from || undefined, to: to || undefined };
}
