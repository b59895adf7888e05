import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';

import { connectionString, failoverShards, loadConfig, type FailoverShard } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import type { FailoverEvent, FailoverOptions, FenceRequest } from '@pgyard/replica-health';
import { InvalidArgumentError, type Command } from 'commander';

import { addressFrom, DEFAULT_CONFIG, UsageError, type Context, type SourceOptions } from '../io/context';

export interface ShardArguments extends SourceOptions {
  readonly shard?: string;
  readonly dryRun?: boolean;
  readonly yes?: boolean;
}

export interface WitnessArguments extends ShardArguments {
  readonly witness?: string;
  readonly allowAsync?: boolean;
  readonly fenceCommand?: string;
}

export function withWitnessOptions(command: Command): Command {
  return command
    .option('--witness <url>', 'a database outside the shard, for the lease (default: PGYARD_WITNESS_URL)')
    .option('--allow-async', 'let a new primary run with fewer synchronous standbys until the old one rejoins')
    .option('--fence-command <command>', 'a shell command to run before each promotion');
}

/** The shards that have a standby, or the one that `--shard` names. */
export async function shardsOf(
  { config: file, url, shard }: ShardArguments,
  { terminal: { env } }: Context,
): Promise<FailoverShard[]> {
  if (file === undefined && !existsSync(DEFAULT_CONFIG)) {
    throw new UsageError('this command needs a config.', `give --config FILE, or run it where ${DEFAULT_CONFIG} is.`);
  }
  const login = url === undefined ? undefined : addressFrom('--url', url, env);
  const config = await loadConfig(file ?? DEFAULT_CONFIG, env, login);
  if (shard !== undefined && !config.shards.some(({ name }) => name === shard)) {
    throw new UsageError(
      `${config.file} has no shard "${shard}".`,
      `use one of: ${config.shards.map(({ name }) => name).join(', ')}.`,
    );
  }
  const found = failoverShards(config).filter(({ names }) => shard === undefined || names.includes(shard));
  if (found.length > 0) return found;
  throw new UsageError(
    `${shard === undefined ? 'no shard has a' : `shard "${shard}" has no`} replica.`,
    `list its "replicas" in ${config.file}.`,
  );
}

export async function oneShardOf(options: ShardArguments, context: Context): Promise<FailoverShard> {
  const shards = await shardsOf(options, context);
  if (shards[0] && shards.length === 1) return shards[0];
  throw new UsageError(
    'the config has several shards.',
    `give --shard, one of: ${shards.flatMap(({ names }) => names).join(', ')}.`,
  );
}

export function failoverOptions(
  { shard, nodes }: FailoverShard,
  options: WitnessArguments,
  context: Context,
): FailoverOptions {
  const { env } = context.terminal;
  const { witness = env.PGYARD_WITNESS_URL, allowAsync, fenceCommand } = options;
  if (!witness) throw new UsageError('no witness is given.', 'give --witness the URL of a database outside the shard.');
  return {
    shard,
    nodes,
    allowAsync,
    witness: { connectionString: connectionString(addressFrom('--witness', witness, env)) },
    fence: fenceCommand ? (request) => runFenceCommand(fenceCommand, request, context) : undefined,
  };
}

export function eventLines({ kind, shard, message, hint }: FailoverEvent): string[] {
  const label = kind === 'warning' ? 'warning: ' : kind === 'blocked' ? 'not promoting: ' : '';
  return [
    `${new Date().toISOString()} ${shard}: ${label}${message}`,
    ...(hint === undefined ? [] : [`  hint: ${hint}`]),
  ];
}

export async function approved(
  action: string,
  options: ShardArguments,
  { terminal, output }: Context,
): Promise<boolean> {
  if (options.dryRun) return false;
  if (options.yes) return true;
  if (!terminal.ask) throw new UsageError(`this would ${action}.`, 'add --yes to go ahead.');
  output.aside(`This will ${action}.`);
  if (/^y(es)?$/i.test((await terminal.ask('Go ahead? [y/N] ')).trim())) return true;
  throw new YardError('PGYARD_DECLINED', 'nothing was changed.', 'answer "y", or add --yes.');
}

/** Reads a number of seconds, and gives milliseconds. */
export function duration(least: number, most = 86_400): (text: string) => number {
  return (text) => {
    const value = text.trim() === '' ? NaN : Number(text);
    if (value >= least && value <= most) return Math.round(value * 1000);
    throw new InvalidArgumentError(`Give a number of seconds from ${least} to ${most}.`);
  };
}

async function runFenceCommand(command: string, request: FenceRequest, { terminal }: Context): Promise<void> {
  const { shard, oldPrimary, newPrimary, signal } = request;
  // Variables rather than substitution, so that no address can become shell syntax.
  const env = {
    ...terminal.env,
    PGYARD_SHARD: shard,
    PGYARD_OLD_HOST: oldPrimary.host,
    PGYARD_OLD_PORT: String(oldPrimary.port),
    PGYARD_NEW_HOST: newPrimary.host,
    PGYARD_NEW_PORT: String(newPrimary.port),
  };
  // In a group of its own, so that whatever it has started can be ended with it.
  const child = spawn(command, { shell: true, env, detached: true, stdio: ['ignore', 2, 2] });
  try {
    const [status, killedBy] = (await once(child, 'exit', { signal })) as [number | null, string | null];
    if (status !== 0) throw new Error(`its command ended with ${killedBy ?? `status ${status}`}`);
  } finally {
    if (child.pid !== undefined && child.exitCode === null && child.signalCode === null)
      process.kill(-child.pid, 'SIGKILL');
  }
}
