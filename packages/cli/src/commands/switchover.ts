import { switchover } from '@pgyard/replica-health';
import type { Command } from 'commander';

import type { Context } from '../io/context';
import {
  approved,
  duration,
  eventLines,
  failoverOptions,
  oneShardOf,
  withWitnessOptions,
  type WitnessArguments,
} from '../flags/failover-arguments';

interface SwitchoverArguments extends WitnessArguments {
  readonly to?: string;
  readonly drain?: number;
}

export function addSwitchover(program: Command, context: Context): void {
  withWitnessOptions(program.command('switchover'))
    .description("hand a healthy primary's role to a standby, losing no commit")
    .option('--shard <name>', 'needed if several have replicas')
    .option('--to <node>', "the standby's host:port or name (default: the highest priority)")
    .option('--drain <seconds>', 'how long open transactions may go on (default: 0.3)', duration(0, 3600))
    .option('--dry-run', 'run the checks and show the choice, but change no node')
    .option('-y, --yes', 'do not ask')
    .action((_options, command: Command) => run(command.optsWithGlobals<SwitchoverArguments>(), context));
}

async function run(options: SwitchoverArguments, context: Context): Promise<void> {
  const { terminal, output } = context;
  const shard = await oneShardOf(options, context);
  const stop = new AbortController();
  const interrupt = (): void => {
    stop.abort();
    output.aside('Interrupted. Reopening the primary, or finishing if it is too late for that.');
  };
  const result = await switchover({
    ...failoverOptions(shard, options, context),
    to: options.to,
    drainMs: options.drain,
    signal: stop.signal,
    async approve({ from, to }) {
      const action = `make ${to} the primary of shard ${shard.names.join(', ')} in place of ${from}`;
      if (from === to || !(await approved(action, options, context))) return false;
      // Until now nothing has changed, and a signal may simply end the process.
      void terminal.interrupted({ ignoreRepeats: true }).then(interrupt);
      return true;
    },
    onEvent: (event) => output.aside(...eventLines(event)),
  });
  const { from, to, applied } = result;
  output.result({ shard: shard.shard, ...result });
  if (applied)
    output.lines(`${to} is the primary. ${from} is fenced: stop it, and bring it back with "pgyard rejoin".`);
  else
    output.lines(
      from === to ? `${to} is the primary already.` : `Dry run. This would make ${to} the primary in place of ${from}.`,
    );
}
