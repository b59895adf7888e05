import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export interface Job {
  /** Standard output and standard error so far, as a terminal would mix them. */
  output: string;
  /** The exit status or signal, once every process of the job has closed its output. */
  status?: number | string;
  pressCtrlC(): void;
}

// The shell leads a process group of its own. That group gets SIGINT when standard input closes, so also if Jest dies.
const CTRL_C = 'exec 3<&0 </dev/null 2>&1; { read -r _ <&3; kill -INT 0; } >/dev/null 2>&1 &';

/** Runs scripts in `sh`. As in a terminal, each starts with the directory and the variables that the last one left. */
export class Terminal {
  readonly jobs: Job[] = [];

  constructor(
    private readonly scratch: string,
    private readonly env: NodeJS.ProcessEnv,
    private readonly functions: string,
  ) {
    writeFileSync(join(scratch, 'directory'), `${scratch}\n`);
    writeFileSync(join(scratch, 'variables'), '');
  }

  get directory(): string {
    return readFileSync(join(this.scratch, 'directory'), 'utf8').trimEnd();
  }

  start(script: string): Job {
    const lines = [CTRL_C, this.functions, '. "$1/variables"', 'set -e', script];
    const keepState = 'pwd >"$1/directory"; export -p >"$1/variables"';
    const shell = spawn('sh', ['-c', [...lines, keepState].join('\n'), 'sh', this.scratch], {
      cwd: this.directory,
      env: this.env,
      detached: true,
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    const job: Job = { output: '', pressCtrlC: () => void shell.stdin.destroy() };
    shell.stdout.setEncoding('utf8').on('data', (text) => (job.output += text));
    shell.on('close', (code, signal) => (job.status = code ?? signal!));
    this.jobs.push(job);
    return job;
  }
}
