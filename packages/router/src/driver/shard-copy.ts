import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { asError, TIMED_OUT, within } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { Connection } from './connection';

/** The part of pg's Connection that speaks COPY, which its own types leave out. */
interface Protocol {
  readonly stream: Duplex;
  query(text: string): void;
  endCopyFrom(): void;
  sendCopyFail(message: string): void;
}

export interface CopyEvents {
  failed(error: Error): void;
  /** One row, in a buffer that pg will use again. */
  row?(bytes: Buffer): void;
}

const COPY_DATA = 'd'.charCodeAt(0);
const CANCEL_EVERY_MS = 500;

/** One COPY statement on one connection. */
export class ShardCopy {
  rowCount = 0;
  error: Error | undefined;
  /** Resolves when the server takes data, or has refused to. */
  readonly opened: Promise<void>;
  /** Resolves when the connection is idle or dead. Never rejects. */
  readonly ended: Promise<void>;
  private state: 'starting' | 'taking' | 'closing' | 'ended' = 'starting';
  private isStopping = false;
  private readonly protocol: Protocol;
  private open: () => void = () => undefined;

  constructor(
    private readonly connection: Connection,
    private readonly shard: ShardName,
    private readonly sql: string,
    private readonly events: CopyEvents,
  ) {
    this.protocol = connection.protocol as unknown as Protocol;
    this.opened = new Promise((resolve) => (this.open = resolve));
    const end = (): void => {
      if (connection.failure) this.handleError(connection.failure);
      this.state = 'ended';
      this.protocol.stream.resume();
      this.open();
    };
    this.ended = connection.submit(this, end).catch(end);
  }

  /** Resolves when there is room for more. */
  async write(data: Buffer, signal: AbortSignal): Promise<void> {
    if (this.state !== 'taking' || data.length === 0) return;
    const { stream } = this.protocol;
    const header = Buffer.from([COPY_DATA, 0, 0, 0, 0]);
    header.writeUInt32BE(data.length + 4, 1);
    stream.cork();
    stream.write(header);
    stream.write(data);
    stream.uncork();
    if (stream.writableLength > 0 && stream.writableNeedDrain) await once(stream, 'drain', { signal });
  }

  finish(): void {
    if (this.state !== 'taking') return;
    this.state = 'closing';
    this.protocol.endCopyFrom();
  }

  pause(): void {
    if (this.state !== 'ended' && !this.isStopping) this.protocol.stream.pause();
  }

  resume(): void {
    if (this.state !== 'ended') this.protocol.stream.resume();
  }

  /** Makes it end soon. A server that is waiting for a lock, or busy printing, hears only a cancel request. */
  async stop(graceMs = CANCEL_EVERY_MS): Promise<void> {
    this.isStopping = true;
    this.resume();
    if (this.state === 'taking') this.refuseData();
    for (let waitMs = graceMs; (await within(waitMs, this.ended)) === TIMED_OUT; waitMs = CANCEL_EVERY_MS) {
      await this.connection.cancel();
    }
  }

  submit(): void {
    this.protocol.query(this.sql);
  }

  handleCopyInResponse(): void {
    this.state = 'taking';
    if (this.isStopping) this.refuseData();
    this.open();
  }

  handleCopyData({ chunk }: { chunk: Buffer }): void {
    if (!this.isStopping) this.events.row?.(chunk);
  }

  handleCommandComplete({ text }: { text: string }): void {
    this.rowCount = Number(text.split(' ').at(-1));
  }

  handleError(failure: unknown): void {
    if (this.error || this.state === 'ended') return;
    const error = asError(failure);
    this.error = Object.assign(error, { shard: this.shard });
    this.state = 'closing';
    const { severity } = error as pg.DatabaseError;
    if (severity === 'FATAL' || severity === 'PANIC') this.connection.destroy(error);
    this.events.failed(error);
  }

  handleReadyForQuery(): void {}

  private refuseData(): void {
    this.state = 'closing';
    this.protocol.sendCopyFail('the load was given up');
  }
}
