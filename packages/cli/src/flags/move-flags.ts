import { formatBytes } from '@pgyard/admin';
import { DEFAULT_LIMITS, DEFAULT_TIMEOUT_MS, type MoveOptions, type MoveReport } from '@pgyard/rebalancer';
import { InvalidArgumentError, type Command } from 'commander';

import { bullet, confirm, seconds } from './changes';
import { findCluster, UsageError, type Context, type SourceOptions } from '../io/context';
import { mapLines, summarise } from '../io/map-summary';
import { ProgressDisplay } from '../io/progress-display';
import { formatCount, parseBytes } from '../io/units';

export interface ChangeFlags extends SourceOptions {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
  readonly timeout: number;
}

export interface MoveFlags extends ChangeFlags {
  readonly maxPause?: number;
  readonly maxLag?: number;
  readonly maxSlotSize?: number;
  readonly batchBytes?: number;
  readonly batchSize?: number;
}

const MAX_PAUSE_MS = 20_000;

export function withChangeFlags(command: Command): Command {
  return command
    .option('--dry-run', 'run the checks and show what would happen, but change nothing')
    .option('-y, --yes', 'do not ask')
    .option(
      '--timeout <seconds>',
      'the longest that one statement or wait may take',
      seconds,
      DEFAULT_TIMEOUT_MS / 1000,
    );
}

export function withMoveFlags(command: Command): Command {
  const { maxPauseMs, maxLagBytes, maxSlotBytes, batchBytes } = DEFAULT_LIMITS;
  const size = (bytes: number): string => `(default: ${formatBytes(bytes, 'tenths')})`;
  return withChangeFlags(command)
    .option('--max-pause <ms>', `give up a pause that takes longer (default: ${maxPauseMs})`, count(MAX_PAUSE_MS))
    .option('--max-lag <size>', `wait while a replica is further behind ${size(maxLagBytes)}`, parseBytes)
    .option('--max-slot-size <size>', `halve a batch that holds back more WAL ${size(maxSlotBytes)}`, parseBytes)
    .option('--batch-bytes <size>', `the most data in one batch ${size(batchBytes)}`, parseBytes)
    .option('--batch-size <count>', 'the most virtual shards in one batch', count(65_536));
}

/** Runs a command that may move rows: asks first, shows progress, and prints the outcome. */
export async function runMove(
  flags: MoveFlags,
  context: Context,
  nothingToDo: string,
  work: (options: MoveOptions) => Promise<MoveReport>,
): Promise<void> {
  const report = await withMoveOptions(flags, context, work);
  context.output.result(resultOf(report));
  const didNothing = report.changes.length === 0 && report.batches.length === 0;
  context.output.lines(...(didNothing ? [nothingToDo] : reportLines(report)), '', ...mapLines(report.map));
}

export async function withMoveOptions<T>(
  flags: MoveFlags,
  context: Context,
  work: (options: MoveOptions) => Promise<T>,
): Promise<T> {
  const { terminal, output } = context;
  const display = new ProgressDisplay(context);
  const warned = new Set<string>();
  const approve = async (plan: MoveReport): Promise<boolean> => {
    display.end();
    output.aside(...plan.warnings.filter((one) => !warned.has(one)).map((warning) => `warning: ${warning}`));
    for (const warning of plan.warnings) warned.add(warning);
    if (flags.dryRun) return false;
    if (flags.yes) return true;
    if (!terminal.ask) throw new UsageError(`this would ${steps(plan).join('; ')}.`, 'add --yes to go ahead.');
    await confirm(steps(plan), context);
    return true;
  };
  const { maxPause: maxPauseMs, maxLag: maxLagBytes, maxSlotSize: maxSlotBytes, batchBytes, batchSize } = flags;
  try {
    return await work({
      source: await findCluster(flags, terminal),
      env: terminal.env,
      timeoutMs: Math.ceil(flags.timeout * 1000),
      limits: { maxPauseMs, maxLagBytes, maxSlotBytes, batchBytes, batchSize },
      approve,
      onProgress: (progress) => display.show(progress),
    });
  } finally {
    display.end();
  }
}

export function resultOf({ map, ...report }: MoveReport): object {
  const sum = (part: 'rows' | 'bytes'): number => report.batches.reduce((all, batch) => all + batch[part], 0);
  return { ...report, rows: sum('rows'), bytes: sum('bytes'), ...summarise(map) };
}

export function reportLines(report: MoveReport): string[] {
  const { applied, map, longestPauseMs } = report;
  const pause = longestPauseMs > 0 ? [`The longest pause was ${longestPauseMs} ms.`] : [];
  return [
    applied ? `Done, at map version ${map.version}:` : 'Dry run. This would:',
    ...steps(report).map(bullet),
    ...pause,
  ];
}

export function weight(text: string): number {
  const value = Number(text);
  if (text.trim() !== '' && Number.isFinite(value) && value >= 0) return value;
  throw new InvalidArgumentError('Give a weight of 0 or more.');
}

export function count(max: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (Number.isInteger(value) && value >= 1 && value <= max) return value;
    throw new InvalidArgumentError(`Give a whole number from 1 to ${max}.`);
  };
}

function steps({ changes, batches }: MoveReport): string[] {
  const moves = batches.map(({ what, from, to, rows, bytes }) => {
    return `bring ${what} from ${from} to ${to}: about ${formatCount(rows)} rows, ${formatBytes(bytes, 'tenths')}`;
  });
  return [...changes, ...moves];
}
