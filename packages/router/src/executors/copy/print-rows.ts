import { isChosen, type CopyOptions } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';

const LETTERS: Record<string, string> = { '\b': 'b', '\f': 'f', '\n': 'n', '\r': 'r', '\t': 't', '\v': 'v' };

/** Prints rows as the server's COPY TO does, in the text or the CSV format. */
export function rowPrinter(options: CopyOptions, names: readonly string[]): (row: RawRow) => string {
  const { delimiter, nullMarker, forceQuote } = options;
  const [escaped, quoted] = [textEscaper(options), csvQuoter(options)];
  const special = anyOf(`${delimiter}${options.quote}\r\n`, '');
  const printers = names.map((name) => {
    if (options.format === 'text') return escaped;
    if (isChosen(forceQuote, name)) return quoted;
    return (value: string): string =>
      value === nullMarker || (names.length === 1 && value === '\\.') || special.test(value) ? quoted(value) : value;
  });
  const print = (value: string | null | undefined, printer: (value: string) => string): string =>
    value === null || value === undefined ? nullMarker : printer(value);
  return (row) => `${printers.map((printer, index) => print(row[index], printer)).join(delimiter)}\n`;
}

export function textEscaper({ delimiter }: CopyOptions): (value: string) => string {
  const special = anyOf(`${Object.keys(LETTERS).join('')}\\${delimiter}`, 'g');
  return (value) => value.replace(special, (character) => `\\${LETTERS[character] ?? character}`);
}

export function csvQuoter({ quote, escape }: CopyOptions): (value: string) => string {
  const special = anyOf(quote + escape, 'g');
  return (value) => quote + value.replace(special, (character) => escape + character) + quote;
}

function anyOf(characters: string, flags: string): RegExp {
  const codes = characters.split('').map((character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
  return new RegExp(`[${codes.join('')}]`, flags);
}
