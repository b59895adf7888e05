import { errorMonitor, EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';

/** What is used of the `to` stream of pg-copy-streams. */
export interface CopyToStream extends Readable {
  handleCommandComplete(message: { text: string }): void;
}

const CHUNK_BYTES = 64 * 1024;

/**
 * Where the data of a COPY TO STDOUT goes. It feeds the caller's stream itself: given a socket, that stream would keep
 * it when destroyed. Emits `full` and `drain`. Without a stream the data is dropped, as pg drops it.
 */
export class CopySink extends EventEmitter {
  isFull = false;
  private readonly stopped = new AbortController();
  private chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  private start = 0;
  private end = 0;

  constructor(private readonly caller?: CopyToStream) {
    super();
    this.setMaxListeners(0);
    if (!caller) return;
    const stop = (): void => this.stopped.abort();
    if (caller.destroyed) stop();
    caller.once('close', stop).once(errorMonitor, stop);
    caller._read = (): void => {
      this.isFull = false;
      this.emit('drain');
    };
  }

  /** Aborted when the caller stops reading. */
  get signal(): AbortSignal {
    return this.stopped.signal;
  }

  /** Copies the bytes, since pg uses their buffer again. */
  write(bytes: Buffer): void {
    if (this.end + bytes.length > this.chunk.length) {
      this.flush();
      this.chunk = Buffer.allocUnsafe(Math.max(CHUNK_BYTES, bytes.length));
      this.start = this.end = 0;
    }
    if (this.end === this.start) process.nextTick(() => this.flush());
    this.chunk.set(bytes, this.end);
    this.end += bytes.length;
  }

  succeed(rowCount: number): void {
    this.flush();
    this.caller?.handleCommandComplete({ text: `COPY ${rowCount}` });
    if (!this.signal.aborted) this.caller?.push(null);
  }

  fail(error: Error): void {
    if (!this.signal.aborted) this.caller?.destroy(error);
  }

  private flush(): void {
    const bytes = this.chunk.subarray(this.start, this.end);
    this.start = this.end;
    if (bytes.length === 0 || !this.caller || this.signal.aborted || this.caller.push(bytes)) return;
    this.isFull = true;
    this.emit('full');
  }
}
