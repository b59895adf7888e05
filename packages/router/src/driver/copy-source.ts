import { EventEmitter, once } from 'node:events';
import { QUERY_CANCELED, serverError } from './server-error';

/** The caller is held back once this much waits. */
export const BATCH_BYTES = 256 * 1024;

/** The data of a COPY FROM STDIN, between the caller and the executor that reads it. Emits `drain`. */
export class CopySource extends EventEmitter {
  private readonly stopped = new AbortController();
  private chunks: Buffer[] = [];
  private size = 0;
  private hasEnded = false;
  private nudge: NodeJS.Immediate | undefined;

  /** Aborted when the caller gives up. */
  get signal(): AbortSignal {
    return this.stopped.signal;
  }

  get isFull(): boolean {
    return this.size >= BATCH_BYTES;
  }

  /** At least `least` bytes and not many more, or fewer at the end, after which it gives undefined. */
  async read(least: number, signal: AbortSignal): Promise<Buffer | undefined> {
    for (;;) {
      signal.throwIfAborted();
      if (this.size >= least || this.hasEnded) break;
      this.emit('drain');
      await once(this, 'progress', { signal });
    }
    if (this.size === 0) return undefined;
    const all = this.chunks.length === 1 && this.chunks[0] ? this.chunks[0] : Buffer.concat(this.chunks);
    const length = Math.min(all.length, least + BATCH_BYTES);
    this.size -= length;
    this.chunks = this.size > 0 ? [all.subarray(length)] : [];
    return all.subarray(0, length);
  }

  /** It keeps the buffer. */
  add(data: Buffer): void {
    if (data.length === 0) return;
    this.size += data.length;
    this.chunks.push(data);
    this.progress();
  }

  end(): void {
    this.hasEnded = true;
    this.progress();
  }

  giveUp(message: string): void {
    this.stopped.abort(serverError(QUERY_CANCELED, `COPY from stdin failed: ${message}`));
  }

  /** Many small writes become one batch. */
  private progress(): void {
    this.nudge ??= setImmediate(() => {
      this.nudge = undefined;
      this.emit('progress');
    });
  }
}
