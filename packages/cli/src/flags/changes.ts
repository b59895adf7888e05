import { YardError } from '@pgyard/errors';
import { InvalidArgumentError } from 'commander';

import type { Context } from '../io/context';

const MAX_TIMEOUT_SECONDS = 86_400;

/** Where there is a terminal, shows the changes and throws unless the user agrees. */
export async function confirm(changes: readonly string[], { terminal, output }: Context): Promise<void> {
  if (!terminal.ask) return;
  output.aside('This will:', ...changes.map(bullet));
  if (/^y(es)?$/i.test((await terminal.ask('Go ahead? [y/N] ')).trim())) return;
  throw new YardError('PGYARD_DECLINED', 'nothing was changed.', 'answer "y", or add --yes.');
}

export function bullet(change: string): string {
  return `  - ${change}`;
}

/** Reads the value of --timeout. */
export function seconds(text: string): number {
  const value = Number(text);
  if (value > 0 && value <= MAX_TIMEOUT_SECONDS) return value;
  throw new InvalidArgumentError(`Give a number of seconds above 0, up to ${MAX_TIMEOUT_SECONDS}.`);
}
