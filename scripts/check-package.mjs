// Installs pgyard into empty projects as users do, from `npm pack` and from the last commit, and uses it there.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { startCluster } from '../dist/sandbox/index.js';

const root = join(import.meta.dirname, '..');
const consumer = join(import.meta.dirname, 'consumer');
const STEP_TIMEOUT_MS = 600_000;
const TYPE_CHECKS = [
  ['--module', 'node16', 'types.mts', 'types.cts'],
  ['--module', 'preserve', '--moduleResolution', 'bundler', 'types.ts'],
  ['--module', 'commonjs', '--moduleResolution', 'node10', '--ignoreDeprecations', '6.0', 'types.ts'],
];

// `npm run` describes this project in the environment, which would mislead npm in the others.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package_|lifecycle_|config_(local_prefix|loglevel))/.test(name),
  ),
);

function run(cwd, command, ...args) {
  const result = spawnSync(command, args, { cwd, env, encoding: 'utf8', timeout: STEP_TIMEOUT_MS });
  assert.ok(
    result.status === 0,
    `${command} failed in ${cwd}: ${result.error ?? ''}\n${result.stdout}${result.stderr}`,
  );
  return result.stdout.trim();
}

function install(project, ...what) {
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true }\n');
  run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...what);
  for (const name of ['testcontainers', 'typescript', '@pgyard']) {
    assert.ok(!existsSync(join(project, 'node_modules', name)), `users would get ${name}`);
  }
}

function use(project, cluster) {
  copyFileSync(join(consumer, 'route.mjs'), join(project, 'route.mjs'));
  run(project, process.execPath, 'route.mjs', cluster.node('a').url, cluster.node('a1').url);
  copyFileSync(join(consumer, 'register.mjs'), join(project, 'register.mjs'));
  const variables = [`DATABASE_URL=${cluster.node('a').url}`, `PGYARD_REPLICAS=${cluster.node('a1').url}`];
  for (const flag of ['-r', '--import'])
    run(project, 'env', ...variables, process.execPath, flag, 'pgyard/register', 'register.mjs');
  assert.notEqual(run(project, 'npx', '--no', 'pgyard', 'demo'), '', 'the demo printed nothing');
}

function checkTypes(project) {
  for (const name of ['types.ts', 'types.mts', 'types.cts'])
    copyFileSync(join(consumer, 'types.ts'), join(project, name));
  const tsc = join(root, 'node_modules', 'typescript', 'bin', 'tsc');
  for (const options of TYPE_CHECKS) {
    run(project, process.execPath, tsc, '--noEmit', '--strict', '--target', 'es2022', '--lib', 'es2022', ...options);
  }
}

const scratch = mkdtempSync(join(tmpdir(), 'pgyard-package-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));
const cluster = await startCluster({ shards: { a: { replicas: 1 } } });

run(root, 'npm', 'pack', '--pack-destination', scratch);
const tarball = join(scratch, readdirSync(scratch)[0]);
const packed = join(scratch, 'packed');
install(packed, '--ignore-scripts', tarball, 'knex@3', 'prom-client@15', '@opentelemetry/api@1');
use(packed, cluster);
console.log(
  'From npm pack, with install scripts off: import and require work, the Pool and pgyard/register route, the demo runs.',
);
run(packed, process.execPath, '-e', `require('pgyard/prometheus'); require('pgyard/opentelemetry')`);
checkTypes(packed);
console.log('Its types hold under node16, bundler and node10 resolution.');

const cloned = join(scratch, 'cloned');
install(cloned, `git+${pathToFileURL(root)}#${run(root, 'git', 'rev-parse', 'HEAD')}`);
use(cloned, cluster);
console.log('From a git+file: URL: import and require work, the Pool and pgyard/register route, the demo runs.');

await cluster.stop();
