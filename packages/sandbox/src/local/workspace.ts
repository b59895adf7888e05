import { spawn, spawnSync, type ChildProcess, type StdioOptions } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chownSync, mkdirSync } from 'node:fs';
import { chown, copyFile, mkdir, readdir, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { settleAll, YardError } from '@pgyard/errors';
import { Janitor } from '../janitor';
import { atExit } from './at-exit';
import { sweep } from './sweep.cjs';

const NOBODY = 65534;
const RUN_TIMEOUT_MS = 120_000;

type Remains = Parameters<typeof sweep>[0];

/** A cluster's temporary directory and the processes that run in it, all known to a janitor. */
export class Workspace {
  readonly directory: string;
  // PostgreSQL refuses to run as root.
  private readonly owner = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;
  private readonly pids = new Set<number>();
  private readonly janitor: Janitor<Remains>;
  private readonly cancelAtExit: () => void;

  constructor() {
    const parent = [resolve(tmpdir()), '/tmp'].find((path) => this.ownerCanEnter(path)) ?? tmpdir();
    this.directory = join(parent, `pgyard-${randomBytes(6).toString('hex')}`);
    mkdirSync(this.directory, { mode: 0o700 });
    this.janitor = new Janitor(join(__dirname, 'sweep.cjs'), this.remains);
    this.cancelAtExit = atExit(() => this.sweepNow());
    if (this.owner) chownSync(this.directory, this.owner.uid, this.owner.gid);
  }

  spawn(command: string, args: readonly string[], stdio: StdioOptions): ChildProcess {
    // Only what a server needs: PGPORT, PGDATA, LANG and the like are meant for other servers.
    const { PATH, LD_LIBRARY_PATH } = process.env;
    const env = { PATH, LD_LIBRARY_PATH, LC_ALL: 'C', TZ: 'UTC' };
    const child = spawn(command, args, { ...this.owner, cwd: this.directory, env, stdio, detached: true });
    const { pid } = child;
    if (pid !== undefined) {
      this.track(() => this.pids.add(pid));
      child.once('exit', () => this.track(() => this.pids.delete(pid)));
    }
    return child;
  }

  /** Runs a program to its end and returns what it printed. */
  async run(command: string, args: readonly string[]): Promise<string> {
    let output = '';
    let cause: unknown;
    try {
      const child = this.spawn(command, args, ['ignore', 'pipe', 'pipe']);
      for (const stream of [child.stdout, child.stderr]) stream?.on('data', (chunk) => (output += String(chunk)));
      await once(child, 'close', { signal: AbortSignal.timeout(RUN_TIMEOUT_MS) });
      if (child.exitCode === 0) return output;
    } catch (error) {
      cause = error;
      output += String(error);
    }
    throw new YardError(
      'PGYARD_SANDBOX_START',
      `${command} failed: ${output.trim()}`,
      'mend what it names, or set PGYARD_PG_BIN to the directory of another initdb and postgres.',
      { cause },
    );
  }

  async write(path: string, content: string): Promise<void> {
    await writeFile(path, content, { mode: 0o600 });
    await this.handOver(path);
  }

  /** Copies directories and plain files, and leaves out links. */
  async copy(from: string, to: string): Promise<void> {
    await mkdir(to, { mode: 0o700 });
    await this.handOver(to);
    const entries = await readdir(from, { withFileTypes: true });
    await settleAll(
      entries.map(async (entry) => {
        const [source, target] = [join(from, entry.name), join(to, entry.name)];
        if (entry.isDirectory()) return this.copy(source, target);
        if (!entry.isFile()) return;
        await copyFile(source, target);
        await this.handOver(target);
      }),
    );
  }

  async destroy(): Promise<void> {
    this.cancelAtExit();
    await this.janitor.sweep();
  }

  private get remains(): Remains {
    return { directory: this.directory, pids: [...this.pids] };
  }

  /** The janitor would come a moment after this process has ended, and so after whoever waits for it has looked. */
  private sweepNow(): void {
    try {
      sweep(this.remains);
      this.janitor.dismiss();
    } catch {
      // Files were still being written. The janitor tries again.
    }
  }

  private async handOver(path: string): Promise<void> {
    if (this.owner) await chown(path, this.owner.uid, this.owner.gid);
  }

  private ownerCanEnter(path: string): boolean {
    return spawnSync('/bin/sh', ['-c', 'cd "$0"', path], { ...this.owner }).status === 0;
  }

  private track(change: () => void): void {
    change();
    this.janitor.update(this.remains);
  }
}
