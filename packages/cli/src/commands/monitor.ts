import {
  FailoverMonitor,
  failoverStatus,
  setFailoverPaused,
  type FailoverOptions,
  type FailoverStatus,
} from '@pgyard/replica-health';
import { InvalidArgumentError, Option, type Command } from 'commander';

import type { Context } from '../io/context';
import {
  duration,
  eventLines,
  failoverOptions,
  shardsOf,
  withWitnessOptions,
  type WitnessArguments,
} from '../flags/failover-arguments';

interface MonitorArguments extends WitnessArguments {
  readonly maxLoss?: number;
  readonly interval?: number;
  readonly probeTimeout?: number;
  readonly failedProbes?: number;
  readonly lease?: number;
  readonly coolDown?: number;
  readonly pause?: boolean;
  readonly resume?: boolean;
  readonly status?: boolean;
}

const UNITS = ['', 'k', 'm', 'g'];

export function addMonitor(program: Command, context: Context): void {
  withWitnessOptions(program.command('monitor'))
    .description('watch the primaries, and promote a standby when one fails')
    .option('--shard <name>', 'only this shard')
    .option('--max-loss <size>', 'promote though commits may be lost, up to this much WAL, such as 16MB', size)
    .option('--interval <seconds>', 'between probes (default: 0.5)', duration(0.01))
    .option('--probe-timeout <seconds>', 'how long a probe may take (default: 0.75)', duration(0.05))
    .option('--failed-probes <count>', 'how many must fail in a row (default: 3)', count)
    .option('--lease <seconds>', 'after which another monitor takes over from a dead one (default: 3)', duration(0.2))
    .option('--cool-down <seconds>', 'the least time between two failovers (default: 60)', duration(0))
    .addOption(new Option('--pause', 'stop all monitors from acting, and exit').conflicts(['resume', 'status']))
    .addOption(new Option('--resume', 'undo --pause, and exit').conflicts('status'))
    .option('--status', 'show what the witness knows, and exit')
    .addOption(new Option('--dry-run', 'the same as --status').conflicts(['pause', 'resume']))
    .option('-y, --yes', 'accepted for scripts: this command never asks')
    .action((_options, command: Command) => monitor(command.optsWithGlobals<MonitorArguments>(), context));
}

async function monitor(options: MonitorArguments, context: Context): Promise<void> {
  const { output } = context;
  const shards = (await shardsOf(options, context)).map((shard) => ({
    ...failoverOptions(shard, options, context),
    maxLossBytes: options.maxLoss,
    probeIntervalMs: options.interval,
    probeTimeoutMs: options.probeTimeout,
    failedProbes: options.failedProbes,
    leaseMs: options.lease,
    coolDownMs: options.coolDown,
  }));
  const { pause = false, resume, status, dryRun } = options;
  if (!(pause || resume || status || dryRun)) return watch(shards, context);
  const states = await Promise.all(
    shards.map((shard) => (pause || resume ? setFailoverPaused(shard, pause) : failoverStatus(shard))),
  );
  output.result({ shards: states });
  output.lines(...states.flatMap(statusLines));
}

async function watch(shards: readonly FailoverOptions[], { terminal, output }: Context): Promise<void> {
  const interrupted = terminal.interrupted();
  const monitors = shards.map((shard) =>
    new FailoverMonitor(shard).on('event', (event) => {
      if (output.json) terminal.out(`${JSON.stringify({ at: new Date().toISOString(), ...event })}\n`);
      output.lines(...eventLines(event));
    }),
  );
  output.lines(`Watching shard ${shards.map(({ shard }) => shard).join(', ')} until Ctrl-C.`);
  try {
    await Promise.race([interrupted, Promise.all(monitors.map((one) => one.start())).then(() => interrupted)]);
  } finally {
    await Promise.all(monitors.map((one) => one.stop()));
  }
}

function statusLines({ shard, leader, paused, primary, synchronous, underWay, steps }: FailoverStatus): string[] {
  return [
    `Shard ${shard}${paused ? ' (paused)' : ''}`,
    `  primary: ${primary === null ? 'not seen yet' : `${primary}, ${synchronous ? 'synchronous' : 'asynchronous'}`}`,
    `  lease: ${leader ?? 'free, so no monitor is acting'}`,
    ...(underWay === null ? [] : [`  under way: ${underWay}`]),
    ...steps.map(({ at, message }) => `  ${at} ${message}`),
  ];
}

function size(text: string): number {
  const [, digits, unit = ''] = /^(\d+(?:\.\d+)?) ?([kmg]?)(?:i?b)?$/.exec(text.trim().toLowerCase()) ?? [];
  const bytes = Math.floor(Number(digits) * 1024 ** UNITS.indexOf(unit));
  if (Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError('Give a size, such as 0, 512kB or 16MB.');
}

function count(text: string): number {
  const value = Number(text);
  if (Number.isInteger(value) && value >= 2 && value <= 1000) return value;
  throw new InvalidArgumentError('Give a whole number from 2 to 1000.');
}
