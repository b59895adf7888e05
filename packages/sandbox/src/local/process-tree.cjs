// Plain JavaScript, because the janitor loads it in a process that has no compiler.
const { execFileSync } = require('node:child_process');
const { readdirSync, readFileSync } = require('node:fs');

/** @returns {{ pid: number, parent: number, state: string }[]} */
function listProcesses() {
  if (process.platform !== 'linux') {
    const lines = execFileSync('ps', ['-A', '-o', 'pid=,ppid=,state='], { encoding: 'utf8' }).trim().split('\n');
    return lines.map((line) => {
      const [pid, parent, state = ''] = line.trim().split(/\s+/);
      return { pid: Number(pid), parent: Number(parent), state: state.charAt(0) };
    });
  }
  return readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry))
    .flatMap((entry) => statusOnLinux(Number(entry)) ?? []);
}

/** @param {number} pid */
function statusOnLinux(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const [state = '', parent] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return { pid, parent: Number(parent), state };
  } catch {
    return undefined;
  }
}

/**
 * The state as `ps` shows it, or undefined for a process that has ended, reaped or not.
 * @param {number} pid
 */
function stateOf(pid) {
  const status = process.platform === 'linux' ? statusOnLinux(pid) : listProcesses().find((each) => each.pid === pid);
  return status?.state === 'Z' ? undefined : status?.state;
}

/**
 * @param {number} pid
 * @param {NodeJS.Signals} name
 */
function signal(pid, name) {
  try {
    process.kill(pid, name);
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code !== 'ESRCH') throw error;
  }
}

/**
 * Blocks, because it also runs while a process exits.
 * @param {() => boolean} condition
 */
function blockUntil(condition) {
  const deadline = Date.now() + 10_000;
  while (!condition() && Date.now() < deadline) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
}

/**
 * Stops a process and all below it, and returns their ids. PostgreSQL's children each have a session of their own, so
 * no process group covers them. A parent stops before its children are listed, so that it forks no more.
 * @param {number} root
 */
function freezeTree(root) {
  /** @type {number[]} */
  const frozen = [];
  for (let level = [root]; level.length > 0;) {
    const parents = level;
    for (const pid of parents) signal(pid, 'SIGSTOP');
    blockUntil(() => parents.every((pid) => !['R', 'S', 'I'].includes(stateOf(pid) ?? '')));
    frozen.push(...parents);
    level = listProcesses().flatMap(({ pid, parent }) => (parents.includes(parent) ? [pid] : []));
  }
  return frozen;
}

/** @param {number} root */
function killTree(root) {
  const tree = freezeTree(root);
  for (const pid of tree.toReversed()) signal(pid, 'SIGKILL');
  blockUntil(() => tree.every((pid) => stateOf(pid) === undefined));
}

module.exports = { freezeTree, killTree, signal, stateOf };
