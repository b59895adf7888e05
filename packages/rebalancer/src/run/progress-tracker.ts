import type { MoveState } from '@pgyard/shard-map';

import type { MoveOptions, Step } from '../options';

/** Keeps the figures of a run, and reports them. */
export class ProgressTracker {
  longestPauseMs = 0;
  /** An estimate, for the batches that this run has done or has ahead of it. */
  totalRows = 0;
  private startedAt: number | undefined;
  private earlierRows = 0;
  private batchRows = 0;
  private move: MoveState | undefined;
  private step: Step = 'announce';

  constructor(private readonly onProgress: MoveOptions['onProgress']) {}

  async enter(step: Step, move: MoveState): Promise<void> {
    this.startedAt ??= performance.now();
    if (move.done !== this.move?.done) [this.earlierRows, this.batchRows] = [this.earlierRows + this.batchRows, 0];
    if (step === 'undo') this.batchRows = 0;
    [this.step, this.move] = [step, move];
    await this.report();
  }

  async copied(rows: number): Promise<void> {
    if (rows === this.batchRows) return;
    this.batchRows = rows;
    await this.report();
  }

  waiting(what: string): Promise<void> {
    return this.report(what);
  }

  private async report(waitingFor?: string): Promise<void> {
    if (!this.move) return;
    const { done, queue, from, to } = this.move;
    const rows = this.earlierRows + this.batchRows;
    const totalRows = Math.max(rows, this.totalRows);
    const rowsPerSecond = Math.round((1000 * rows) / Math.max(1, performance.now() - (this.startedAt ?? 0)));
    const secondsLeft = rowsPerSecond > 0 ? Math.ceil((totalRows - rows) / rowsPerSecond) : undefined;
    const place = { step: this.step, batch: done + 1, batches: done + 1 + queue.length, from, to };
    await this.onProgress?.({ ...place, rows, totalRows, rowsPerSecond, secondsLeft, waitingFor });
  }
}
