import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** The first release, 0.1.0. */
const COMMIT = 'e91232acf7acfb27a495ea9d1f0009d94cc3c2f7';
const ROOT = join(__dirname, '../..');

/** Builds that commit in a folder of its own, on this checkout's node_modules. */
export function buildRelease() {
  const folder = mkdtempSync(join(tmpdir(), 'pgyard-release-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  const run = (cwd: string, program: string, ...args: string[]) =>
    execFileSync(program, args, { cwd, stdio: 'pipe', timeout: 120_000 });
  try {
    try {
      run(ROOT, 'git', 'archive', `--output=${join(folder, 'release.tar')}`, COMMIT);
    } catch (cause) {
      const message = `This test needs git, and commit ${COMMIT.slice(0, 7)} in its history. In a shallow clone, run "git fetch --unshallow".`;
      throw new Error(message, { cause });
    }
    run(folder, 'tar', '-xf', 'release.tar');
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    run(folder, process.execPath, 'scripts/build.mjs');
    return { folder, dist: join(folder, 'dist'), remove };
  } catch (error) {
    remove();
    throw error;
  }
}
