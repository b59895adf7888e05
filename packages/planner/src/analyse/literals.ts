/** A stretch of text that looks like a number or a string. Only the parser can tell whether it is one. */
export interface Literal {
  readonly start: number;
  readonly end: number;
}

export interface Skeleton {
  /** The text with a mark in the place of each literal. */
  readonly key: string;
  readonly literals: readonly Literal[];
}

const [QUOTE, DOT, DOLLAR, UNDERSCORE] = [0x27, 0x2e, 0x24, 0x5f];
/** More may not fit a bigint. */
const MAX_DIGITS = 18;
/** Stands for a number whose value as a key only the server can tell. */
const OPAQUE = Object.freeze({});

const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39;
const isLetter = (code: number): boolean => ((code | 0x20) >= 0x61 && (code | 0x20) <= 0x7a) || code >= 0x80;
const isInName = (code: number): boolean => isLetter(code) || isDigit(code) || code === DOLLAR || code === UNDERSCORE;

/** Undefined for a text with a backslash, whose meaning depends on a setting, or with a NUL, which is our mark. */
export function skeletonOf(text: string): Skeleton | undefined {
  if (text.includes('\\') || text.includes('\0')) return undefined;
  const literals: Literal[] = [];
  let [key, copied] = ['', 0];
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code !== QUOTE && (!isDigit(code) || (at > 0 && isInName(text.charCodeAt(at - 1))))) continue;
    const end = code === QUOTE ? endOfString(text, at) : endOfNumber(text, at);
    if (end === undefined) return undefined;
    literals.push({ start: at, end });
    key += text.slice(copied, at) + (code === QUOTE ? "\0'" : '\0#');
    copied = end;
    at = end - 1;
  }
  return { key: key + text.slice(copied), literals };
}

/** The value of a parameter that would mean the same. */
export function valueOf(text: string, { start, end }: Literal): unknown {
  if (text.charCodeAt(start) === QUOTE) return text.slice(start + 1, end - 1).replaceAll("''", "'");
  const digits = text.slice(start, end);
  if (digits.length > MAX_DIGITS || digits.includes('.')) return OPAQUE;
  return digits.length < 16 ? Number(digits) : BigInt(digits);
}

function endOfString(text: string, start: number): number | undefined {
  for (let at = text.indexOf("'", start + 1); at >= 0; at = text.indexOf("'", at + 2)) {
    if (text.charCodeAt(at + 1) !== QUOTE) return at + 1;
  }
  return undefined;
}

function endOfNumber(text: string, start: number): number {
  const whole = endOfDigits(text, start);
  return text.charCodeAt(whole) === DOT && isDigit(text.charCodeAt(whole + 1)) ? endOfDigits(text, whole + 1) : whole;
}

function endOfDigits(text: string, start: number): number {
  let at = start;
  while (isDigit(text.charCodeAt(at))) at++;
  return at;
}
