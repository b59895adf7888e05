// Runs `npm ci` unless node_modules already matches the lock file. It must work before anything is installed.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const readJson = (...path) => JSON.parse(readFileSync(join(root, ...path), 'utf8'));

function isInstalled([path, { version, optional, devOptional, link }]) {
  if (!existsSync(join(root, path, 'package.json'))) return Boolean(optional || devOptional);
  return link || !path.includes('node_modules') || readJson(path, 'package.json').version === version;
}

// npm writes its hidden lock file last, so an interrupted install has none.
const finished = existsSync(join(root, 'node_modules', '.package-lock.json'));

if (!finished || !Object.entries(readJson('package-lock.json').packages).every(isInstalled)) {
  console.error('Installing dependencies...');
  const { status } = spawnSync('npm ci --include=dev --include=optional --no-audit --no-fund', {
    cwd: root,
    shell: true,
    stdio: ['ignore', process.stderr, process.stderr],
  });
  process.exitCode = status ?? 1;
}
