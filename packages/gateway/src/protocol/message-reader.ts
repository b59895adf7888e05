import type { Socket } from 'node:net';
import { MAX_STARTUP_BYTES } from '../limits';
import { MESSAGE_KINDS, type Message } from './client-messages';
import { FatalError } from './errors';

const KINDS = new Map(Object.entries(MESSAGE_KINDS).map(([letter, kind]) => [letter.charCodeAt(0), kind]));
const HEADER_BYTES = 5;
/** The socket is not read further ahead than this, unless one message needs it. */
const READ_AHEAD_BYTES = 256 * 1024;
const NOTHING: Buffer = Buffer.alloc(0);

/** Cuts what a client sends into messages. A fault in their framing is fatal, since nothing after it can be trusted. */
export class MessageReader {
  private head = NOTHING;
  private at = 0;
  /** What has come since `head`. It is joined to that only once it is needed and enough. */
  private rest: Buffer[] = [];
  private restBytes = 0;
  private peeked: Message | undefined;
  private hasEnded = false;
  private wake: (() => void) | undefined;

  constructor(
    private readonly socket: Socket,
    public maxMessageBytes: number,
  ) {
    socket.on('data', this.receive).on('end', this.end).on('close', this.end);
  }

  get hasUnread(): boolean {
    return this.head.length > this.at || this.restBytes > 0;
  }

  /** The next message if it has come, which stays the next. */
  peek(): Message | undefined {
    if (this.peeked || !this.has(HEADER_BYTES)) return this.peeked;
    const type = this.head.readUInt8(this.at);
    const [kind, length] = [KINDS.get(type), this.head.readUInt32BE(this.at + 1)];
    if (!kind) throw new FatalError('08P01', `invalid frontend message type ${type}`);
    if (length < 4) throw new FatalError('08P01', 'invalid message length');
    if (length > this.maxMessageBytes) {
      const message = `a message of ${length} bytes is over the gateway's limit of ${this.maxMessageBytes}`;
      throw new FatalError('54000', message, 'Send less at a time, or raise --max-message.');
    }
    if (!this.has(1 + length)) return undefined;
    return (this.peeked = { kind, body: this.head.subarray(this.at + HEADER_BYTES, (this.at += 1 + length)) });
  }

  /** The next message if it has come. */
  take(): Message | undefined {
    const message = this.peek();
    this.peeked = undefined;
    return message;
  }

  /** Waits until `peek` has a message. False if there will be none. */
  async arrival(): Promise<boolean> {
    while (!this.peek()) if (!(await this.more())) return false;
    return true;
  }

  /** What a connection begins with, which has no type. Undefined if it ends first. */
  async startupPacket(): Promise<Buffer | undefined> {
    while (!this.has(4)) if (!(await this.more())) return undefined;
    const length = this.head.readUInt32BE(this.at);
    if (length < 8 || length > MAX_STARTUP_BYTES) throw new FatalError('08P01', 'invalid length of startup packet');
    while (!this.has(length)) if (!(await this.more())) return undefined;
    return this.head.subarray(this.at + 4, (this.at += length));
  }

  /** Leaves the socket to TLS. */
  detach(): void {
    this.socket.off('data', this.receive).off('end', this.end).off('close', this.end);
  }

  /** Drops what has come and what will. */
  discard(): void {
    this.detach();
    this.socket.resume();
    [this.head, this.at, this.rest, this.restBytes, this.peeked] = [NOTHING, 0, [], 0, undefined];
    this.end();
  }

  private has(bytes: number): boolean {
    const inHead = this.head.length - this.at;
    if (inHead >= bytes) return true;
    if (inHead + this.restBytes < bytes) return false;
    const [only] = this.rest;
    this.head =
      inHead === 0 && only?.length === this.restBytes
        ? only
        : Buffer.concat([this.head.subarray(this.at), ...this.rest]);
    this.at = this.restBytes = 0;
    this.rest = [];
    return true;
  }

  /** Waits for more bytes. False if there will be none. */
  more(): Promise<boolean> | false {
    if (this.hasEnded) return false;
    // Or an idle client would keep its last message, however large.
    if (!this.hasUnread) [this.head, this.at] = [NOTHING, 0];
    if (this.socket.isPaused()) this.socket.resume();
    return new Promise((resolve) => {
      // An earlier wait that was given up may still be there.
      const earlier = this.wake;
      this.wake = () => (earlier?.(), resolve(true));
    });
  }

  private readonly receive = (chunk: Buffer): void => {
    this.rest.push(chunk);
    this.restBytes += chunk.length;
    if (!this.wake && this.restBytes > READ_AHEAD_BYTES) this.socket.pause();
    this.rouse();
  };

  private readonly end = (): void => {
    this.hasEnded = true;
    this.rouse();
  };

  private rouse(): void {
    const { wake } = this;
    this.wake = undefined;
    wake?.();
  }
}
