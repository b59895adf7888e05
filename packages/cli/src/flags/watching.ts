import { setTimeout as sleep } from 'node:timers/promises';

import { ClusterWatch, type Snapshot } from '@pgyard/admin';
import { Option, type Command } from 'commander';

import { addressFrom, findCluster, type Context, type SourceOptions } from '../io/context';
import { wholeNumber } from './whole-number';

export interface WatchOptions extends SourceOptions {
  readonly interval: number;
  readonly witness?: string;
}

export function withWatchOptions(command: Command): Command {
  return command
    .addOption(new Option('--interval <seconds>', 'between looks').argParser(wholeNumber(1, 3600)).default(1))
    .option('--witness <url>', "the failover monitors' witness, for their log (default: PGYARD_WITNESS_URL)");
}

/** The cluster, again and again, until Ctrl-C. */
export async function* snapshots(options: WatchOptions, { terminal }: Context): AsyncGenerator<Snapshot> {
  const { witness = terminal.env.PGYARD_WITNESS_URL, interval } = options;
  const witnessAddress = witness ? addressFrom('--witness', witness, terminal.env) : undefined;
  const watch = await ClusterWatch.start(await findCluster(options, terminal), witnessAddress);
  const stop = new AbortController();
  void terminal.interrupted().then(() => stop.abort());
  void terminal.unread?.().then(() => stop.abort());
  try {
    while (!stop.signal.aborted) {
      yield await watch.snapshot();
      await sleep(interval * 1000, undefined, { signal: stop.signal }).catch(() => undefined);
    }
  } finally {
    await watch.close();
  }
}
