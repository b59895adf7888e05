import { stateOf, type MoverConnection } from '../cluster/mover-connection';
import { BatchFailure, waitWhileBlocked, type BatchRun } from '../run/batch-run';
import { compare } from './compare';
import type { Replication } from './replication';
import { copyGuards, rowRules, type RowRule, type Watch } from './row-rules';
import { loggedRows, logOf, startLogs } from './write-log';

/** More logged rows than this take too long for a pause. */
const MAX_ROWS_IN_PAUSE = 20_000;

const QUERY_CANCELED = '57014';

class NotInAPause extends Error {}

/**
 * Checks that a batch's rules hold at its cutover. Whole tables cannot be read in a pause, so they are read once before
 * it, and from then on only the rows that have been written since.
 */
export class RowWatch {
  private readonly watches: readonly Watch[];
  private readonly logs: readonly string[];

  private constructor(
    private readonly run: BatchRun,
    private readonly replication: Replication,
    private readonly rules: readonly RowRule[],
  ) {
    this.watches = rules.flatMap(({ watches }) => watches);
    this.logs = [...new Set(this.watches.map(({ table }) => logOf(table)))];
  }

  /** Starts logging writes. Call it before any row is copied to the target. */
  static async start(run: BatchRun, replication: Replication): Promise<RowWatch> {
    const { from, to } = run.move;
    const watch = new RowWatch(run, replication, await rowRules(run, replication));
    await startLogs(run, from, watch.watches, await copyGuards(run, from));
    await startLogs(run, to, [], await copyGuards(run, to));
    return watch;
  }

  /** Throws if a rule is broken. */
  async checkAll(): Promise<void> {
    const source = await this.run.cluster.primary(this.run.move.from);
    for (const log of this.logs) await source.query(`DELETE FROM ${log}`);
    for (const rule of this.rules) {
      const problem = await rule.find();
      if (problem) throw new BatchFailure(...problem);
    }
    for (const log of this.logs) await source.query(`VACUUM ${log}`);
  }

  /**
   * Runs `pause`, which must call `confirm` once writes have stopped. If that check cannot pass quickly, it starts
   * over.
   */
  async around(pause: (confirm: () => Promise<void>) => Promise<void>): Promise<void> {
    const { cluster, move, limits } = this.run;
    if (this.logs.length === 0) return pause(() => Promise.resolve());
    await cluster.using(move.from, (source) =>
      waitWhileBlocked(this.run, async () => {
        if (!(await this.review(source, Infinity, cluster.timeoutMs))) {
          await this.checkAll();
          if (this.rules.some(({ needsCompare }) => needsCompare)) await compare(this.run, this.replication);
        }
        try {
          await pause(async () => {
            const isClear = await this.review(source, MAX_ROWS_IN_PAUSE, limits.maxPauseMs).catch((error: unknown) => {
              if (stateOf(error) !== QUERY_CANCELED) throw error;
              return false;
            });
            if (!isClear) throw new NotInAPause();
          });
          return undefined;
        } catch (error) {
          if (!(error instanceof NotInAPause)) throw error;
          return `its check of the rows that are being written on ${source.label} to catch up`;
        }
      }),
    );
  }

  /** True if the logged rows break no rule, and have been taken off the logs. */
  private review(source: MoverConnection, maxRows: number, statementMs: number): Promise<boolean> {
    return source.transaction(async () => {
      // One snapshot, so that only the rows that were looked at are deleted.
      await source.query(
        `SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SET LOCAL statement_timeout = ${Math.ceil(statementMs)}`,
      );
      const counts = this.logs.map((log) => `(SELECT count(*) FROM ${log})`).join(', ');
      const { sizes } = await source.row<{ sizes: number[] }>(`SELECT ARRAY[${counts}]::float8[] AS sizes`);
      if (sizes.reduce((sum, size) => sum + size, 0) > maxRows) return false;
      const written = this.logs.filter((_log, at) => sizes[at] !== 0);
      for (const watch of this.watches.filter(({ table }) => written.includes(logOf(table)))) {
        if (await watch.isSuspect(source, loggedRows(watch))) return false;
      }
      for (const log of written) await source.query(`DELETE FROM ${log}`);
      return true;
    });
  }
}
