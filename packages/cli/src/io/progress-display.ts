import type { Progress } from '@pgyard/rebalancer';

import type { Context } from './context';
import { formatCount, formatSeconds } from './units';

/** Off a terminal, a step that goes on gets another line this often. */
const REPEAT_MS = 5000;
/** Back to the start of the line, and erase it. */
const ERASE = '\r\x1b[K';

/** On a terminal the line of the current step is redrawn. Elsewhere there are only whole, plain lines. */
export class ProgressDisplay {
  private heading: string | undefined;
  private shownAt = 0;
  private isOpen = false;

  constructor(private readonly context: Context) {}

  show(progress: Progress): void {
    const { terminal, output } = this.context;
    const { step, batch, batches, from, to, waitingFor } = progress;
    const heading = `batch ${batch}/${batches}, ${from} -> ${to}: ${step}`;
    const line = `${heading}${waitingFor === undefined ? figures(progress) : `: waiting for ${waitingFor}`}`;
    const state = `${heading}${waitingFor === undefined ? '' : ' waiting'}`;
    const isNew = state !== this.heading;
    this.heading = state;
    if (terminal.ask && waitingFor === undefined) {
      if (isNew) this.end();
      terminal.err(`${ERASE}${line}`);
      this.isOpen = true;
    } else if (isNew || performance.now() - this.shownAt >= REPEAT_MS) {
      this.end();
      output.aside(line);
      this.shownAt = performance.now();
    }
  }

  end(): void {
    if (this.isOpen) this.context.terminal.err('\n');
    this.isOpen = false;
  }
}

function figures({ step, rows, totalRows, rowsPerSecond, secondsLeft }: Progress): string {
  if (rows === 0 || (step !== 'copy' && step !== 'cut-over')) return '';
  const left = secondsLeft === undefined ? '' : `, ${formatSeconds(secondsLeft)} left`;
  return `, ${formatCount(rows)} of ${formatCount(totalRows)} rows, ${formatCount(rowsPerSecond)}/s${left}`;
}
