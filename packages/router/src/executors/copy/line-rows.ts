import type { Column, CopyOptions } from '@pgyard/planner';
import type { KeyType } from '@pgyard/shard-map';
import { serverError } from '../../driver/server-error';
import type { FieldKind, RecordKind, RowReader } from './row-reader';

export const LF = 10;
export const CR = 13;
export const BACKSLASH = 92;
export const DOT = 46;
const ZERO = 48;
/** So many digits always make a safe integer. */
const SAFE_DIGITS = 15;

/** What the text and CSV formats share: a row is a line, and the first line break says what all must look like. */
export abstract class LineRows implements RowReader {
  end = 0;
  line = 0;
  isOver = false;
  fieldStart = 0;
  fieldEnd = 0;
  readonly openingBytes = 0;
  protected data: Buffer = Buffer.alloc(0);
  protected start = 0;
  /** Where the last field ends. */
  protected contentEnd = 0;
  protected lineBreak: 'lf' | 'cr' | 'crlf' | undefined;
  protected readonly delimiter: number;

  constructor(
    protected readonly options: CopyOptions,
    private readonly nullMarker: Buffer,
    private readonly defaultMarker: Buffer | undefined,
  ) {
    this.delimiter = options.delimiter.charCodeAt(0);
  }

  abstract linesIn(record: Buffer, isFirst: boolean): number;
  abstract field(index: number): FieldKind;
  abstract print(value: string | null, column: Column): string;
  /** The place of the record's line break, or the length of the data. Sets `contentEnd`. */
  protected abstract findBreak(): number;
  /** Called once the record is known to be whole. Counts its lines, and says whether it marks the end of the data. */
  protected abstract conclude(breakAt: number, isFirst: boolean): 'row' | 'last-row' | 'end';
  /** The field without its quotes and escapes. */
  protected abstract value(): Buffer;

  next(data: Buffer, start: number, isLast: boolean): RecordKind | undefined {
    this.data = data;
    this.start = start;
    const at = this.findBreak();
    if (!isLast && at + (data[at] === CR ? 1 : 0) >= data.length) return undefined;
    const isFirst = this.line === 0;
    const kind = this.conclude(at, isFirst);
    this.end = at < data.length ? this.passBreak(at) : at;
    this.isOver = kind !== 'row';
    return isFirst && this.options.header ? 'header' : kind === 'end' ? 'end' : 'row';
  }

  key(type: KeyType): number | Buffer {
    const { data, fieldStart, fieldEnd } = this;
    if (type !== 'integer' || fieldEnd === fieldStart || fieldEnd - fieldStart > SAFE_DIGITS) return this.value();
    let number = 0;
    for (let at = fieldStart; at < fieldEnd; at++) {
      const digit = (data[at] ?? 0) - ZERO;
      if (digit < 0 || digit > 9) return this.value();
      number = number * 10 + digit;
    }
    return number;
  }

  opening(fields: readonly string[]): string {
    return fields.join(this.options.delimiter) + this.options.delimiter;
  }

  /** Markers are compared with the field as it is written. */
  protected kindOfField(): FieldKind {
    if (this.fieldIs(this.nullMarker)) return 'null';
    return this.defaultMarker && this.fieldIs(this.defaultMarker) ? 'default' : 'value';
  }

  protected isNullMarker(value: Buffer): boolean {
    return value.equals(this.nullMarker);
  }

  protected asBytes(text: string): string {
    return Buffer.byteLength(text) === text.length ? text : Buffer.from(text).toString('latin1');
  }

  private fieldIs(marker: Buffer): boolean {
    if (marker.length !== this.fieldEnd - this.fieldStart) return false;
    for (let at = 0; at < marker.length; at++) if (marker[at] !== this.data[this.fieldStart + at]) return false;
    return true;
  }

  /** No shard sees all the lines, so none could tell that their breaks are mixed. */
  private passBreak(at: number): number {
    const { data, lineBreak } = this;
    const found = data[at] === LF ? 'lf' : lineBreak !== 'cr' && data[at + 1] === LF ? 'crlf' : 'cr';
    this.lineBreak ??= found;
    if (found === this.lineBreak) return at + (found === 'crlf' ? 2 : 1);
    const [what, escape] = found === 'lf' ? ['newline', '\\n'] : ['carriage return', '\\r'];
    throw this.options.format === 'csv'
      ? serverError('22P04', `unquoted ${what} found in data`, `Use quoted CSV field to represent ${what}.`)
      : serverError('22P04', `literal ${what} found in data`, `Use "${escape}" to represent ${what}.`);
  }
}
