import { YardError } from '@pgyard/errors';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chown, copyFile, mkdir, readdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { ORIGINALS_SETTING, originalsIn } from './node-settings';
import type { SettingValues } from './node-settings';

const AUTO_CONF = 'postgresql.auto.conf';
const AUTO_CONF_LINE = /^\s*([\w.]+)\s*=\s*'(.*)'\s*$/;
/** A node's own settings and certificates. pg_rewind and pg_basebackup would replace these with the primary's. */
const OWN_FILE = /\.(conf|crt|key|pem|crl)$|^conf\.d$|^postmaster\.opts$/;
const RUN_TIMEOUT_MS = 24 * 3_600_000;

export function rejoinFailed(problem: string, hint: string): YardError {
  return new YardError('PGYARD_REJOIN_FAILED', problem, hint);
}

/** A stopped server's files on this machine, and the PostgreSQL programs that work on them. */
export class DataDirectory {
  private constructor(
    readonly path: string,
    private readonly binaries: string,
    /** PostgreSQL's programs refuse to run as root. */
    private readonly owner: { uid: number; gid: number } | undefined,
  ) {}

  static async open(given: string, binDirectory: string | undefined): Promise<DataDirectory> {
    const path = resolve(given);
    const version = await readFile(join(path, 'PG_VERSION'), 'utf8').catch(() => {
      throw rejoinFailed(
        `${path} is not a data directory that this user can read.`,
        'run this on the old primary, as the owner of its files.',
      );
    });
    const usual = [`/usr/lib/postgresql/${version.trim()}/bin`, `/usr/pgsql-${version.trim()}/bin`];
    const binaries =
      binDirectory === undefined ? (usual.find((directory) => existsSync(directory)) ?? '') : resolve(binDirectory);
    const { uid, gid } = await stat(path);
    return new DataDirectory(path, binaries, process.getuid?.() === 0 ? { uid, gid } : undefined);
  }

  /** Gives what the program printed, and its exit status if that is among `allowed`. */
  run(
    program: string,
    args: readonly string[],
    env: NodeJS.ProcessEnv = {},
    allowed = [0],
  ): Promise<{ status: number; out: string }> {
    const options = { ...this.owner, cwd: '/', env: { ...process.env, LC_ALL: 'C', ...env }, timeout: RUN_TIMEOUT_MS };
    return new Promise((done, fail) => {
      execFile(join(this.binaries, program), args, options, (error, out, complaint) => {
        const status = error ? error.code : 0;
        if (typeof status === 'number' && allowed.includes(status)) return done({ status, out });
        if (status === 'ENOENT')
          return fail(
            rejoinFailed(`${program} was not found.`, "give the directory of PostgreSQL's programs with --bin-dir."),
          );
        const hint = program === 'pg_rewind' ? 'use --rebuild to copy the primary instead.' : 'mend what it names.';
        fail(rejoinFailed(`${program} failed: ${complaint.trim() || String(status ?? error?.signal)}`, hint));
      });
    });
  }

  /** The newest timeline of which it holds any WAL. */
  async newestTimeline(): Promise<number> {
    const segments = (await readdir(join(this.path, 'pg_wal'))).filter((name) => /^[\dA-F]{24}$/.test(name));
    return segments.reduce((newest, name) => Math.max(newest, parseInt(name.slice(0, 8), 16)), 0);
  }

  /** Runs `work`, which overwrites the directory, and puts the node's own settings and certificates back. */
  async keepingOwnFiles(work: () => Promise<unknown>): Promise<void> {
    const kept = `${this.path}.own-files`;
    // An existing backup is from an interrupted run. Keep it: the data directory may now hold the primary's files.
    if (!existsSync(kept)) {
      await rm(`${kept}.part`, { recursive: true, force: true });
      await this.copy(this.path, `${kept}.part`, OWN_FILE);
      await rename(`${kept}.part`, kept);
    }
    try {
      await work();
    } finally {
      await this.copy(kept, this.path, OWN_FILE);
      await rm(kept, { recursive: true });
    }
  }

  /** Lifts the fence, and makes the server start as a standby with these settings. */
  async makeStandby(values: SettingValues): Promise<void> {
    const file = join(this.path, AUTO_CONF);
    const lines = existsSync(file) ? (await readFile(file, 'utf8')).split('\n') : [];
    const settings = lines.map((line) => AUTO_CONF_LINE.exec(line) ?? []);
    const stored = new Map(settings.map(([, name = '', value = '']) => [name, value.replace(/(['\\])\1/g, '$1')]));
    const changes: SettingValues = { ...originalsIn(stored), [ORIGINALS_SETTING]: null, ...values };
    const added = Object.entries(changes).flatMap(([name, value]) =>
      value === null ? [] : [`${name} = '${value.replace(/['\\]/g, '$&$&')}'`],
    );
    const unchanged = lines.filter((line, at) => line !== '' && !Object.hasOwn(changes, settings[at]?.[1] ?? ''));
    await this.write(join(this.path, 'standby.signal'), '');
    await this.write(file, `${[...unchanged, ...added].join('\n')}\n`);
  }

  private async write(file: string, text: string): Promise<void> {
    await writeFile(`${file}.part`, text, { mode: 0o600, flush: true });
    await this.handOver(`${file}.part`);
    await rename(`${file}.part`, file);
  }

  private async copy(from: string, to: string, wanted: RegExp): Promise<void> {
    await mkdir(to, { mode: 0o700, recursive: true });
    await this.handOver(to);
    for (const name of (await readdir(from)).filter((one) => wanted.test(one))) {
      const [source, target] = [join(from, name), join(to, name)];
      if ((await stat(source)).isDirectory()) await this.copy(source, target, /./);
      else {
        // It may be a link, through which a copy would write outside the directory.
        await rm(target, { force: true });
        await copyFile(source, target).then(() => this.handOver(target));
      }
    }
  }

  private async handOver(path: string): Promise<void> {
    if (this.owner) await chown(path, this.owner.uid, this.owner.gid);
  }
}
