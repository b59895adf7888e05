const { execFileSync } = require('node:child_process');
const { mkdtempSync, rmSync, symlinkSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');

const ROOT = join(__dirname, '..');

/** Builds an earlier commit in a folder of its own, on this checkout's node_modules. */
function buildCommit(commit) {
  const folder = mkdtempSync(join(tmpdir(), 'pgyard-release-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, stdio: 'pipe', timeout: 120_000 });
  try {
    try {
      run(ROOT, 'git', 'archive', `--output=${join(folder, 'release.tar')}`, '--end-of-options', commit);
    } catch (cause) {
      const message = `This needs git, and commit ${commit} in its history. In a shallow clone, run "git fetch --unshallow".`;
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

module.exports = { buildCommit };
