import { scanSync, type ScanToken } from 'libpg-query';

/** SQL as text, with each parameter as its number, so that parts of a statement can be put together anew. */
export type Pieces = readonly (string | number)[];

/** The most parameters that one statement can have. */
const MAX_PARAMETERS = 65_535;

/** A statement's own text, cut along the tokens of PostgreSQL's lexer. */
export class Tokens {
  readonly all: readonly ScanToken[];
  /** For each token, how many brackets are open around it. */
  readonly depths: readonly number[];
  private readonly bytes: Buffer;

  constructor(text: string) {
    this.bytes = Buffer.from(text);
    this.all = scanSync(text).tokens.filter(({ tokenName, text }) => !tokenName.endsWith('COMMENT') && text !== ';');
    let depth = 0;
    this.depths = this.all.map(({ text }) =>
      text === '(' || text === '[' ? depth++ : text === ')' || text === ']' ? --depth : depth,
    );
  }

  is(index: number, word: string): boolean {
    const text = this.all[index]?.text;
    return text?.length === word.length && text.toLowerCase() === word;
  }

  /** The first token from `from` on, outside all brackets, that is one of these. Else the end. */
  find(from: number, ...words: string[]): number {
    let index = from;
    while (index < this.all.length && !(this.depths[index] === 0 && words.some((word) => this.is(index, word))))
      index++;
    return index;
  }

  /** The items of the list that opens at `open`, as token ranges, and the index past its closing bracket. */
  list(open: number): { items: [from: number, to: number][]; end: number } {
    const inside = (this.depths[open] ?? 0) + 1;
    const items: [number, number][] = [];
    let from = open + 1;
    for (let index = from; index < this.all.length; index++) {
      const closes = (this.depths[index] ?? 0) < inside;
      if (!closes && !(this.depths[index] === inside && this.is(index, ','))) continue;
      items.push([from, index]);
      from = index + 1;
      if (closes) break;
    }
    return { items, end: from };
  }

  text(from: number, to: number): string {
    return to > from ? this.bytes.toString('utf8', this.all[from]?.start, this.all[to - 1]?.end) : '';
  }

  /** `around` may put text before and after single tokens. */
  pieces(from: number, to: number, around?: (token: ScanToken) => readonly [string, string] | undefined): Pieces {
    const pieces: (string | number)[] = [];
    let start = this.all[from]?.start ?? 0;
    for (const token of this.all.slice(from, to)) {
      const [before, after] = around?.(token) ?? [];
      if (token.tokenName !== 'PARAM' && before === undefined) continue;
      pieces.push(this.bytes.toString('utf8', start, token.start), before ?? '');
      pieces.push(token.tokenName === 'PARAM' ? Number(token.text.slice(1)) : token.text, after ?? '');
      start = token.end;
    }
    if (to > from) pieces.push(this.bytes.toString('utf8', start, this.all[to - 1]?.end));
    return pieces;
  }
}

/** Builds a statement that has just the parameters which it uses: the server rejects any others. */
export class SqlBuilder {
  text = '';
  readonly values: unknown[] = [];
  private readonly renumbered = new Map<number, number>();

  /** `given` are the values that pieces refer to. */
  constructor(private readonly given: readonly unknown[] = []) {}

  add(...parts: (string | Pieces)[]): this {
    for (const piece of parts.flat()) {
      if (typeof piece === 'string') this.text += piece;
      else {
        if (!this.renumbered.has(piece)) this.renumbered.set(piece, this.values.push(this.given[piece - 1]));
        this.text += `$${this.renumbered.get(piece)}`;
      }
    }
    return this;
  }

  bind(value: unknown): this {
    this.text += `$${this.values.push(value)}`;
    return this;
  }

  /** A value of ours, which must not push a statement that the server would take over the limit of parameters. */
  addText(value: string | null): this {
    const room = MAX_PARAMETERS - this.given.length - (this.values.length - this.renumbered.size);
    return room > 0 ? this.bind(value) : this.add(value === null ? 'NULL' : quoteLiteral(value));
  }
}

/** With a backslash it is an escape string, which means the same whatever standard_conforming_strings is. */
function quoteLiteral(text: string): string {
  return `${text.includes('\\') ? ' E' : ''}'${text.replace(/['\\]/g, '$&$&')}'`;
}
