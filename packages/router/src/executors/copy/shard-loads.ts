import { setMaxListeners } from 'node:events';
import type { Lease } from '../../cluster/nodes/lease';
import type { CopySource } from '../../driver/copy-source';
import { QUERY_CANCELED } from '../../driver/server-error';
import { ShardCopy } from '../../driver/shard-copy';

/** The COPY FROM statements of one load, one for each shard. If one fails, or the caller gives up, all do. */
export class ShardLoads {
  private readonly copies: ShardCopy[] = [];
  private readonly stopped = new AbortController();
  private earlierRows = 0;

  constructor(
    readonly leases: readonly Lease[],
    private readonly sql: string,
    source: CopySource,
  ) {
    setMaxListeners(0, this.signal);
    const stop = (): void => this.stopped.abort(source.signal.reason);
    if (source.signal.aborted) stop();
    source.signal.addEventListener('abort', stop);
  }

  get signal(): AbortSignal {
    return this.stopped.signal;
  }

  /** Opens the statements, runs `feed`, and gives the number of rows stored. It leaves every connection idle or dead. */
  async run(feed: () => Promise<void>, lineOf?: (error: Error, shard: number) => number | undefined): Promise<number> {
    try {
      await Promise.all(this.leases.map((_, shard) => this.open(shard)));
      await feed();
      await Promise.all(this.leases.map((_, shard) => this.close(shard)));
      return this.earlierRows;
    } catch (error) {
      const first: unknown = this.signal.aborted ? this.signal.reason : error;
      this.stopped.abort(first);
      await Promise.all(this.copies.map((copy) => copy.stop()));
      // One server would have stopped at the earliest bad line.
      const failures = this.copies.flatMap(({ error }, shard) =>
        error && (error === first || (error as { code?: string }).code !== QUERY_CANCELED)
          ? [{ error, line: lineOf?.(error, shard) ?? (error === first ? 0 : Infinity) }]
          : [],
      );
      const [earliest] = failures.sort((a, b) => a.line - b.line);
      throw earliest && earliest.line < Infinity ? earliest.error : first;
    }
  }

  async open(shard: number): Promise<void> {
    const lease = this.leases[shard];
    this.signal.throwIfAborted();
    if (!lease) return;
    const copy = new ShardCopy(lease.connection, lease.shard.name, this.sql, {
      failed: (error) => this.stopped.abort(error),
    });
    this.copies[shard] = copy;
    await this.unlessStopped(copy.opened);
  }

  async write(shard: number, data: Buffer): Promise<void> {
    await this.copies[shard]?.write(data, this.signal);
  }

  async close(shard: number): Promise<void> {
    const copy = this.copies[shard];
    this.signal.throwIfAborted();
    if (!copy) return;
    copy.finish();
    await this.unlessStopped(copy.ended);
    this.earlierRows += copy.rowCount;
  }

  private async unlessStopped(work: Promise<void>): Promise<void> {
    await new Promise<void>((resolve) => {
      const end = (): void => {
        this.signal.removeEventListener('abort', end);
        resolve();
      };
      this.signal.addEventListener('abort', end);
      void work.then(end);
    });
    this.signal.throwIfAborted();
  }
}
