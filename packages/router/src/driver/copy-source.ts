import { errorMonitor, EventEmitter, once } from 'node:events';
import type { Writable } from 'node:stream';
import { QUERY_CANCELED, serverError } from './server-error';

/** What pg's client calls on the `from` stream of pg-copy-streams. */
export interface CopyFromStream extends Writable {
  submit(connection: unknown): void;
  handleCopyInResponse(connection: unknown): void;
  handleCommandComplete(message: { text: string }): void;
  handleReadyForQuery(): void;
  handleError(error: Error): void;
}

/** The caller's stream is held back once this much waits. */
export const BATCH_BYTES = 256 * 1024;
const COPY_DONE = 'c'.charCodeAt(0);
const HEADER_BYTES = 5;

/** The data of a COPY FROM STDIN. It stands where the caller's stream expects a connection and its socket. */
export class CopySource extends EventEmitter {
  private readonly stopped = new AbortController();
  private chunks: Buffer[] = [];
  private size = 0;
  /** What is left of the message that is being written. */
  private owed = 0;
  private state: 'open' | 'ended' | 'destroyed' = 'open';
  private nudge: NodeJS.Immediate | undefined;

  constructor(private readonly caller: CopyFromStream) {
    super();
    const giveUp = (message: string): void =>
      this.stopped.abort(serverError(QUERY_CANCELED, `COPY from stdin failed: ${message}`));
    const connection = {
      stream: this,
      query: (): void => undefined,
      sendCopyFail: (message: string): void => {
        this.state = 'destroyed';
        giveUp(message);
      },
    };
    caller.once(errorMonitor, (error: Error) => giveUp(error.message));
    caller.submit(connection);
    caller.handleCopyInResponse(connection);
  }

  /** Aborted when the caller gives up. */
  get signal(): AbortSignal {
    return this.stopped.signal;
  }

  /** At least `least` bytes and not many more, or fewer at the end, after which it gives undefined. */
  async read(least: number, signal: AbortSignal): Promise<Buffer | undefined> {
    for (;;) {
      signal.throwIfAborted();
      if (this.size >= least || this.state === 'ended') break;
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

  /** Takes the stream's CopyData and CopyDone messages, whose headers it writes whole. */
  write(bytes: Buffer): boolean {
    let rest = bytes;
    while (rest.length > 0) {
      if (this.owed === 0) {
        if (rest[0] === COPY_DONE) this.state = 'ended';
        this.owed = rest.readUInt32BE(1) - 4;
        if (rest.length === HEADER_BYTES) break;
        rest = rest.subarray(HEADER_BYTES);
      }
      const length = Math.min(this.owed, rest.length);
      this.owed -= length;
      this.size += length;
      // Once told that there is room, the caller may use its buffer again.
      this.chunks.push(Buffer.from(rest.subarray(0, length)));
      rest = rest.subarray(length);
    }
    // Many small writes become one batch.
    this.nudge ??= setImmediate(() => {
      this.nudge = undefined;
      this.emit('progress');
    });
    return this.size < BATCH_BYTES;
  }

  succeed(rowCount: number): void {
    this.caller.handleCommandComplete({ text: `COPY ${rowCount}` });
    this.caller.handleReadyForQuery();
  }

  fail(error: Error): void {
    // Whoever destroyed the stream may have stopped listening to it.
    if (this.caller.destroyed || this.signal.aborted) this.caller.on('error', () => undefined);
    this.caller.destroy(error);
    // The stream holds back its own destruction until a server has answered.
    if (this.state === 'destroyed') this.caller.handleError(error);
  }
}
