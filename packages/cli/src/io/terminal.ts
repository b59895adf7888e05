import { createInterface } from 'node:readline/promises';

export interface InterruptOptions {
  /** Otherwise the same signal ends the process the second time. npm passes on a Ctrl-C, so one can arrive twice. */
  readonly ignoreRepeats?: boolean;
}

/** All that a command touches outside its arguments. */
export interface Terminal {
  readonly env: Readonly<Record<string, string | undefined>>;
  readonly out: (text: string) => void;
  readonly err: (text: string) => void;
  /** Undefined when nobody is there to answer. */
  readonly ask: ((question: string) => Promise<string>) | undefined;
  /** The size of standard output, if that is a screen. */
  readonly screen?: () => { readonly rows: number; readonly columns: number } | undefined;
  /** Resolves once nobody reads standard output any more. */
  readonly unread?: () => Promise<void>;
  /** Resolves on Ctrl-C, or when the process is asked to end. */
  readonly interrupted: (options?: InterruptOptions) => Promise<void>;
}

export function processTerminal(): Terminal {
  // A reader that has seen enough, such as `head`, must not stop a change halfway. Nor must a terminal that hangs up.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EPIPE' && error.code !== 'EIO') throw error;
    });
  }
  return {
    env: process.env,
    out: (text) => void process.stdout.write(text),
    err: (text) => void process.stderr.write(text),
    ask: process.stdin.isTTY && process.stderr.isTTY ? ask : undefined,
    screen: () => (process.stdout.isTTY && process.stdout.rows > 0 ? process.stdout : undefined),
    unread: () => new Promise((resolve) => process.stdout.once('error', () => resolve())),
    interrupted: ({ ignoreRepeats } = {}) =>
      new Promise((resolve) => {
        const listen = ignoreRepeats ? 'on' : 'once';
        for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process[listen](signal, () => resolve());
      }),
  };
}

async function ask(question: string): Promise<string> {
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  try {
    // Ctrl-C and Ctrl-D give no answer.
    const closed = new Promise<string>((resolve) => lines.once('close', () => resolve('')));
    return await Promise.race([lines.question(question).catch(() => ''), closed]);
  } finally {
    lines.close();
  }
}
