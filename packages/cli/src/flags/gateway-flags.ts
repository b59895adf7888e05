import { DEFAULT_LIMITS, type Limits } from '@pgyard/gateway';
import type { PoolConfig } from '@pgyard/router';
import { optionsFromEnvironment } from '@pgyard/router/internal';
import type { Command } from 'commander';

import type { Context, SourceOptions } from '../io/context';
import { seconds } from './changes';
import { wholeNumber } from './whole-number';

export interface GatewayFlags extends SourceOptions {
  readonly maxConnections: number;
  readonly maxMessage: number;
  readonly signInTimeout: number;
}

const MiB = 1024 * 1024;
/** A text in JavaScript can be no longer. */
const MAX_MESSAGE_MIB = 500;

export function withGatewayFlags(command: Command): Command {
  const { maxConnections, maxMessageBytes, signInMs } = DEFAULT_LIMITS;
  return command
    .option('--max-connections <n>', 'the most clients at a time', wholeNumber(1, 10_000), maxConnections)
    .option('--max-message <MiB>', "a client's largest message", wholeNumber(1, MAX_MESSAGE_MIB), maxMessageBytes / MiB)
    .option('--sign-in-timeout <seconds>', 'how long a client has to sign in', seconds, signInMs / 1000);
}

export function limitsOf({ maxConnections, maxMessage, signInTimeout }: GatewayFlags): Partial<Limits> {
  return { maxConnections, maxMessageBytes: maxMessage * MiB, signInMs: signInTimeout * 1000 };
}

/** Whether the cluster is sharded is for its catalog to say. */
export function poolOptionsOf({ terminal }: Context): PoolConfig {
  return { ...optionsFromEnvironment(terminal.env), sharding: false };
}
