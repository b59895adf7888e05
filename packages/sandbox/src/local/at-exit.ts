const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const tasks = new Set<() => void>();

function runTasks(): void {
  for (const task of tasks) task();
  tasks.clear();
  unlisten();
}

function onSignal(signal: NodeJS.Signals): void {
  // A program that handles the signal itself may still want its cluster.
  if (process.listenerCount(signal) > 1) return;
  runTasks();
  process.kill(process.pid, signal);
}

function unlisten(): void {
  process.off('exit', runTasks);
  for (const signal of SIGNALS) process.off(signal, onSignal);
}

/** Runs `task` just before this process ends, without changing how it ends. Returns a way to cancel. */
export function atExit(task: () => void): () => void {
  if (tasks.size === 0) {
    process.on('exit', runTasks);
    // First in line, so that it still counts listeners that were added with `once`.
    for (const signal of SIGNALS) process.prependListener(signal, onSignal);
  }
  tasks.add(task);
  return () => {
    if (tasks.delete(task) && tasks.size === 0) unlisten();
  };
}
