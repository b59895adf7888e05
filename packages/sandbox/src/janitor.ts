import { spawn, type ChildProcessByStdio } from 'node:child_process';
import { join } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import { YardError } from '@pgyard/errors';
import { waitFor } from './wait-for';

const SWEEP_TIMEOUT_MS = 120_000;

/** A process that removes a cluster when told to or when this process dies, even of SIGKILL. */
export class Janitor<Remains> {
  private readonly child: ChildProcessByStdio<Writable, null, Readable>;
  private complaints = '';

  /** `sweeper` is the path of a module that exports `sweep(remains)`. */
  constructor(sweeper: string, remains: Remains) {
    this.child = spawn(process.execPath, [join(__dirname, 'janitor-main.cjs'), sweeper], {
      detached: true,
      stdio: ['pipe', 'ignore', 'pipe'],
      env: { ...process.env, NODE_OPTIONS: '' },
    });
    const note = (complaint: Error | Buffer): void => void (this.complaints += String(complaint));
    this.child.on('error', note);
    this.child.stdin.on('error', note);
    this.child.stderr.on('data', note);
    this.update(remains);
  }

  update(remains: Remains): void {
    if (this.child.stdin.writable) this.child.stdin.write(`${JSON.stringify(remains)}\n`);
  }

  /** For when nothing is left to remove. */
  dismiss(): void {
    this.child.kill('SIGKILL');
  }

  async sweep(): Promise<void> {
    const { child } = this;
    child.stdin.end();
    await waitFor(() => (child.exitCode ?? child.signalCode) !== null, 'the cluster to be removed', SWEEP_TIMEOUT_MS);
    if (child.exitCode === 0) return;
    throw new YardError(
      'PGYARD_SANDBOX_CLEAN_UP',
      `the cluster could not be removed: ${this.complaints || child.signalCode}`,
      'remove what is left by hand: its name starts with "pgyard-".',
    );
  }
}
