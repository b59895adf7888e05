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
    const { step, batch, batches, from, to, waitingFor } = progress;
    const heading = `batch ${batch}/${batches}, ${from} -> ${to}: ${step}`;
    if (waitingFor === undefined) this.showStep(heading, figures(progress));
    else this.showStep(heading, `: waiting for ${waitingFor}`, true);
  }

  /** A new heading starts a new line. */
  showStep(heading: string, details: string, isWaiting = false): void {
    const { terminal, output } = this.context;
    const line = `${heading}${details}`;
    const state = `${heading}${isWaiting ? ' waiting' : ''}`;
    const isNew = state !== this.heading;
    this.heading = state;
    if (terminal.ask && !isWaiting) {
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
