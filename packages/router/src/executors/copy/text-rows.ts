import { BACKSLASH, CR, DOT, LF, LineRows } from './line-rows';
import { textEscaper } from './print-rows';
import type { FieldKind } from './row-reader';

const ESCAPE = /\\(?:([0-7]{1,3})|x([0-9a-fA-F]{1,2})|(.)|$)/gs;
const CONTROLS: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

/** Reads COPY's text format. */
export class TextFormatRows extends LineRows {
  private readonly escaped = textEscaper(this.options);

  linesIn(): number {
    return 1;
  }

  field(index: number): FieldKind {
    const { data, contentEnd, delimiter } = this;
    let at = this.start;
    for (let passed = 0; ; passed++, at++) {
      this.fieldStart = at;
      while (at < contentEnd && data[at] !== delimiter) at += data[at] === BACKSLASH ? 2 : 1;
      this.fieldEnd = Math.min(at, contentEnd);
      if (passed === index) return this.kindOfField();
      if (at >= contentEnd) return 'missing';
    }
  }

  print(value: string | null): string {
    const { nullMarker, defaultMarker } = this.options;
    if (value === null) return this.asBytes(nullMarker);
    const text = this.escaped(value);
    if (text !== nullMarker && text !== defaultMarker) return this.asBytes(text);
    return [...Buffer.from(value)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('');
  }

  protected findBreak(): number {
    const { data } = this;
    const { length } = data;
    let marker: number | undefined;
    let at = this.start;
    for (; at < length; at++) {
      const byte = data[at];
      if (byte === LF || byte === CR) break;
      if (byte === BACKSLASH && data[++at] === DOT) marker ??= at - 1;
    }
    at = Math.min(at, length);
    this.contentEnd = marker ?? at;
    return at;
  }

  /** Releases differ on a `\.` that is not alone on its line. The line is passed on, and the server decides. */
  protected conclude(breakAt: number): 'row' | 'last-row' | 'end' {
    this.line++;
    return this.contentEnd === breakAt ? 'row' : this.contentEnd === this.start ? 'end' : 'last-row';
  }

  protected value(): Buffer {
    const raw = this.data.subarray(this.fieldStart, this.fieldEnd);
    if (!raw.includes(BACKSLASH)) return raw;
    const unescape = (_: string, octal?: string, hex?: string, other = ''): string =>
      (octal ?? hex)
        ? String.fromCharCode(parseInt(octal ?? hex ?? '', octal ? 8 : 16) & 0xff)
        : (CONTROLS[other] ?? other);
    return Buffer.from(raw.toString('latin1').replace(ESCAPE, unescape), 'latin1');
  }
}
