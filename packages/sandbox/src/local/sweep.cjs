const { spawnSync } = require('node:child_process');
const { existsSync, readdirSync, readFileSync, rmSync } = require('node:fs');
const { join } = require('node:path');
const { killTree } = require('./process-tree.cjs');

/**
 * Frees the System V memory of a server that was killed, which its lock file names on the seventh line.
 * @param {string} dataDirectory
 */
function freeSharedMemory(dataDirectory) {
  const lockFile = join(dataDirectory, 'postmaster.pid');
  if (!existsSync(lockFile)) return;
  const id = readFileSync(lockFile, 'utf8').split('\n')[6]?.trim().split(/\s+/)[1];
  if (id) spawnSync('ipcrm', ['-m', id]);
  rmSync(lockFile);
}

/**
 * Removes all that a local cluster consists of.
 * @param {{ directory: string, pids: number[] }} remains
 */
function sweep({ directory, pids }) {
  for (const pid of pids) killTree(pid);
  if (!existsSync(directory)) return;
  for (const entry of readdirSync(directory)) freeSharedMemory(join(directory, entry));
  rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
}

module.exports = { freeSharedMemory, sweep };
