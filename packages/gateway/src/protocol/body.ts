import { isUtf8 } from 'node:buffer';
import { serverError } from '@pgyard/router/internal';
import { protocolViolation } from './errors';

/** Decoding alone would put U+FFFD in the place of a bad byte, and store that. */
export function textOf(bytes: Buffer, start = 0, end = bytes.length): string {
  const text = bytes.toString('utf8', start, end);
  if (!text.includes('\0') && (!text.includes('\ufffd') || isUtf8(bytes.subarray(start, end)))) return text;
  throw serverError('22021', 'invalid byte sequence for encoding "UTF8"');
}

/** Reads the fields of one message in turn. */
export class Body {
  private at = 0;

  constructor(private readonly bytes: Buffer) {}

  get isAtEnd(): boolean {
    return this.at === this.bytes.length;
  }

  byte(): number {
    return this.bytes.readUInt8(this.pass(1));
  }

  uint16(): number {
    return this.bytes.readUInt16BE(this.pass(2));
  }

  int32(): number {
    return this.bytes.readInt32BE(this.pass(4));
  }

  uint32(): number {
    return this.bytes.readUInt32BE(this.pass(4));
  }

  string(): string {
    const end = this.bytes.indexOf(0, this.at);
    if (end < 0) throw protocolViolation('invalid string in message');
    const start = this.pass(end + 1 - this.at);
    return start === end ? '' : textOf(this.bytes, start, end);
  }

  /** A length and that many bytes. A length of -1 is NULL. */
  value(): Buffer | null {
    const length = this.int32();
    return length === -1 ? null : this.bytes.subarray(this.pass(length), this.at);
  }

  /** A count and that many items. */
  list<T>(read: () => T): T[] {
    const items: T[] = [];
    for (let left = this.uint16(); left > 0; left--) items.push(read());
    return items;
  }

  /** Gives what was read, if nothing is left over. */
  end<T>(read: T): T {
    if (!this.isAtEnd) throw protocolViolation('invalid message format');
    return read;
  }

  private pass(length: number): number {
    const start = this.at;
    if (length < 0 || start + length > this.bytes.length) throw protocolViolation('insufficient data left in message');
    this.at += length;
    return start;
  }
}
