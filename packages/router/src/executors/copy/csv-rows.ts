import { isChosen, type Column, type CopyOptions } from '@pgyard/planner';
import { BACKSLASH, CR, DOT, LF, LineRows } from './line-rows';
import { csvQuoter } from './print-rows';
import type { FieldKind } from './row-reader';

/** From this release on, `\.` is data like any other. */
const NO_END_MARKER = 180000;

/** Reads COPY's CSV format. */
export class CsvRows extends LineRows {
  private readonly quote: number;
  private readonly escape: number;
  private readonly quoted: (value: string) => string;
  private readonly neverNull: readonly boolean[];
  private readonly nullIfQuoted: readonly boolean[];
  private hasInnerBreak = false;

  constructor(
    options: CopyOptions,
    nullMarker: Buffer,
    defaultMarker: Buffer | undefined,
    columns: readonly Column[],
    private readonly serverVersion: number,
  ) {
    super(options, nullMarker, defaultMarker);
    this.quote = options.quote.charCodeAt(0);
    this.escape = options.escape.charCodeAt(0);
    this.quoted = csvQuoter(options);
    this.neverNull = columns.map(({ name }) => isChosen(options.forceNotNull, name));
    this.nullIfQuoted = columns.map(({ name }) => isChosen(options.forceNull, name));
  }

  /** The server counts breaks inside quotes too, and takes them for CR until it has seen a line end. */
  linesIn(record: Buffer, isFirst: boolean): number {
    const counted = !isFirst && this.lineBreak === 'lf' ? LF : CR;
    let lines = 1;
    let isQuoted = false;
    for (let at = 0; at < record.length; at++) {
      if (isQuoted && record[at] === counted) lines++;
      if (isQuoted && this.escapes(record, at)) at++;
      else if (record[at] === this.quote) isQuoted = !isQuoted;
    }
    return lines;
  }

  field(index: number): FieldKind {
    const { data, contentEnd, delimiter, quote } = this;
    let at = this.start;
    for (let passed = 0; passed <= index; passed++, at++) {
      if (at > contentEnd) return 'missing';
      this.fieldStart = at;
      while (at < contentEnd && data[at] !== delimiter) at = (data[at] === quote ? this.closingQuote(at) : at) + 1;
      if (at > contentEnd) return 'missing';
      this.fieldEnd = at;
    }
    const kind = this.kindOfField();
    if (kind === 'null') return this.neverNull[index] ? 'value' : 'null';
    return kind === 'value' && this.nullIfQuoted[index] && this.isNullMarker(this.value()) ? 'null' : kind;
  }

  print(value: string | null): string {
    return this.asBytes(value === null ? this.options.nullMarker : this.quoted(value));
  }

  protected findBreak(): number {
    const { data, quote } = this;
    const { length } = data;
    let at = this.start;
    this.hasInnerBreak = false;
    for (; at < length; at++) {
      const byte = data[at];
      if (byte === LF || byte === CR) break;
      if (byte === quote) at = this.closingQuote(at);
    }
    return (this.contentEnd = Math.min(at, length));
  }

  protected conclude(breakAt: number, isFirst: boolean): 'row' | 'end' {
    const { data, start } = this;
    this.line += this.hasInnerBreak ? this.linesIn(data.subarray(start, breakAt), isFirst) : 1;
    const isMarker = breakAt === start + 2 && data[start] === BACKSLASH && data[start + 1] === DOT;
    return isMarker && breakAt < data.length && this.serverVersion < NO_END_MARKER ? 'end' : 'row';
  }

  protected value(): Buffer {
    const raw = this.data.subarray(this.fieldStart, this.fieldEnd);
    if (!raw.includes(this.quote)) return raw;
    const value = Buffer.allocUnsafe(raw.length);
    let length = 0;
    let isQuoted = false;
    for (let at = 0; at < raw.length; at++) {
      if (isQuoted && this.escapes(raw, at)) value[length++] = raw[++at] ?? 0;
      else if (raw[at] === this.quote) isQuoted = !isQuoted;
      else value[length++] = raw[at] ?? 0;
    }
    return value.subarray(0, length);
  }

  /** The length of the data if there is none. */
  private closingQuote(opening: number): number {
    const { data, quote, escape } = this;
    for (let at = opening + 1; at < data.length; at++) {
      const byte = data[at];
      if (byte === escape && this.escapes(data, at)) at++;
      else if (byte === quote) return at;
      else if (byte === LF || byte === CR) this.hasInnerBreak = true;
    }
    return data.length;
  }

  private escapes(data: Buffer, at: number): boolean {
    return data[at] === this.escape && (data[at + 1] === this.escape || data[at + 1] === this.quote);
  }
}
