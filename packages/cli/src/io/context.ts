import { existsSync } from 'node:fs';

import { loadConfig, parseAddress, type ClusterSource, type NodeAddress } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';

import type { Output } from './output';
import type { Terminal } from './terminal';

export const DEFAULT_CONFIG = 'pgyard.json';

export interface SourceOptions {
  readonly url?: string;
  readonly config?: string;
}

export interface Context {
  readonly terminal: Terminal;
  readonly output: Output;
}

/** Exit status 2. */
export class UsageError extends YardError {
  constructor(message: string, hint: string) {
    super('PGYARD_USAGE', message, hint);
  }
}

/** From a command whose own output has said why it failed. */
export class ReportedFailure extends Error {
  constructor(readonly status = 1) {
    super();
  }
}

/** What is given on the command line comes before what is found: --url, --config, DATABASE_URL, ./pgyard.json. */
export async function findCluster({ url, config }: SourceOptions, { env }: Terminal): Promise<ClusterSource> {
  if (url !== undefined) return { kind: 'url', address: addressFrom('--url', url, env) };
  if (config === undefined && env.DATABASE_URL) {
    return { kind: 'url', address: addressFrom('DATABASE_URL', env.DATABASE_URL, env) };
  }
  if (config === undefined && !existsSync(DEFAULT_CONFIG)) {
    const hint = `give --url or --config, set DATABASE_URL, or run this where ${DEFAULT_CONFIG} is.`;
    throw new UsageError('no home shard is given.', hint);
  }
  return { kind: 'config', config: await loadConfig(config ?? DEFAULT_CONFIG, env) };
}

export function addressFrom(origin: string, url: string, env: Terminal['env']): NodeAddress {
  try {
    return parseAddress(url, env);
  } catch (error) {
    throw error instanceof YardError ? new UsageError(`${origin}: ${error.message}`, error.hint) : error;
  }
}
