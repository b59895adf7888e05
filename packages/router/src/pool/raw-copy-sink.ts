import { CopySink } from '../driver/copy-sink';

/** Takes the data of a COPY TO STDOUT, a row at a time. It gives a promise if it has no room for more until then. */
export type CopyWriter = (row: Buffer) => Promise<void> | undefined;

/** Keeps the rows apart, as the protocol's clients expect. A stream would join them. */
export class RawCopySink extends CopySink {
  constructor(private readonly writer: CopyWriter) {
    super();
  }

  override write(row: Buffer): void {
    const room = row.length > 0 ? this.writer(row) : undefined;
    if (!room || this.isFull) return;
    this.isFull = true;
    this.emit('full');
    void room.then(() => {
      this.isFull = false;
      this.emit('drain');
    });
  }
}
