import { spawn } from 'node:child_process';
import { constants } from 'node:os';

import type { Environment } from '@pgyard/admin';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;
const FROM_KEYBOARD: readonly string[] = ['SIGINT', 'SIGQUIT'];

/** Runs a program on this process's terminal, with no shell, and gives its exit status as a shell would. */
export async function runChild([program = '', ...args]: readonly string[], env: Environment): Promise<number> {
  const child = spawn(program, args, { env, stdio: 'inherit' });
  const hasTerminal = process.stdin.isTTY || process.stdout.isTTY || process.stderr.isTTY;
  // This process must outlive it: psql, for one, only cancels its statement. A terminal has sent it Ctrl-C already.
  const passOn = (signal: NodeJS.Signals): void =>
    void ((hasTerminal && FROM_KEYBOARD.includes(signal)) || child.kill(signal));
  for (const signal of SIGNALS) process.on(signal, passOn);
  try {
    return await new Promise((resolve, reject) => {
      child
        .on('error', reject)
        .on('exit', (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']));
    });
  } finally {
    for (const signal of SIGNALS) process.off(signal, passOn);
  }
}
