import { run } from '../../packages/cli/src/run';

/** Starts a command in this process. `stop` is Ctrl-C, and resolves to its exit status. */
export function startCommand(args: string[], terminal = {}) {
  let interrupt;
  const interrupted = new Promise<void>((resolve) => (interrupt = resolve));
  const out: string[] = [];
  const err: string[] = [];
  const status = run(args, {
    env: {},
    ask: undefined,
    out: (text) => out.push(text),
    err: (text) => err.push(text),
    interrupted: () => interrupted,
    ...terminal,
  });
  return { out, err, status, stop: () => (interrupt(), status) };
}
