import type { RawRow, Reply, Wire } from '../../driver/wire';

export const FIRST_BATCH_ROWS = 100;
// Larger batches outlive the young generation of the heap, which costs some 60 MB of resident memory.
const MAX_BATCH_ROWS = 500;
const BATCH_BYTES = 64 * 1024;

/** One shard's rows, read a batch ahead of need. */
export class Feed {
  /** The rows in hand are those from `position` on. */
  rows: RawRow[];
  position = 0;
  private ahead: Promise<Reply> | undefined;

  /** Without a wire, `first` is all that there is. */
  constructor(
    first: Pick<Reply, 'rows' | 'done'>,
    private readonly wire?: Wire,
    private readonly onFailure?: (error: unknown) => void,
  ) {
    this.rows = first.rows;
    this.readAhead(first);
  }

  get inHand(): number {
    return this.rows.length - this.position;
  }

  /** No rows are left but those in hand. */
  get drained(): boolean {
    return this.ahead === undefined;
  }

  /** Adds the next batch to the rows in hand. */
  async refill(): Promise<void> {
    const batch = await this.ahead;
    if (!batch) return;
    this.rows = this.inHand > 0 ? this.rows.slice(this.position).concat(batch.rows) : batch.rows;
    this.position = 0;
    this.readAhead(batch);
  }

  private readAhead({ rows, done }: Pick<Reply, 'rows' | 'done'>): void {
    this.ahead = done ? undefined : this.wire?.fetch(nextBatchSize(rows));
    this.ahead?.catch((error: unknown) => this.onFailure?.(error));
  }
}

export function sizeOf(row: RawRow): number {
  let size = 0;
  for (const value of row) size += (value?.length ?? 0) + 1;
  return size;
}

/** Batches grow while rows are small, and shrink when they are large. */
function nextBatchSize(rows: readonly RawRow[]): number {
  const bytes = rows.reduce((sum, row) => sum + sizeOf(row), 1);
  return Math.max(1, Math.min(MAX_BATCH_ROWS, rows.length * 4, Math.floor((rows.length * BATCH_BYTES) / bytes)));
}
