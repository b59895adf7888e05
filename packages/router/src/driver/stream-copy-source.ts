import { errorMonitor } from 'node:events';
import type { Writable } from 'node:stream';
import { CopySource } from './copy-source';

/** What pg's client calls on the `from` stream of pg-copy-streams. */
export interface CopyFromStream extends Writable {
  submit(connection: unknown): void;
  handleCopyInResponse(connection: unknown): void;
  handleCommandComplete(message: { text: string }): void;
  handleReadyForQuery(): void;
  handleError(error: Error): void;
}

const COPY_DONE = 'c'.charCodeAt(0);
const HEADER_BYTES = 5;

/** Stands where such a stream expects a connection and its socket. */
export class StreamCopySource extends CopySource {
  /** What is left of the message that is being written. */
  private owed = 0;
  private wasDestroyed = false;

  constructor(private readonly caller: CopyFromStream) {
    super();
    const connection = {
      stream: this,
      query: (): void => undefined,
      sendCopyFail: (message: string): void => {
        this.wasDestroyed = true;
        this.giveUp(message);
      },
    };
    caller.once(errorMonitor, (error: Error) => this.giveUp(error.message));
    caller.submit(connection);
    caller.handleCopyInResponse(connection);
  }

  /** Takes the stream's CopyData and CopyDone messages, whose headers it writes whole. */
  write(bytes: Buffer): boolean {
    let rest = bytes;
    while (rest.length > 0) {
      if (this.owed === 0) {
        if (rest[0] === COPY_DONE) this.end();
        this.owed = rest.readUInt32BE(1) - 4;
        if (rest.length === HEADER_BYTES) break;
        rest = rest.subarray(HEADER_BYTES);
      }
      const length = Math.min(this.owed, rest.length);
      this.owed -= length;
      // Once told that there is room, the caller may use its buffer again.
      this.add(Buffer.from(rest.subarray(0, length)));
      rest = rest.subarray(length);
    }
    return !this.isFull;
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
    if (this.wasDestroyed) this.caller.handleError(error);
  }
}
