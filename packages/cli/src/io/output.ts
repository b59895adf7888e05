import { ChecksFailedError } from '@pgyard/admin';

import type { Terminal } from './terminal';

const CLEAR_SCREEN = '\x1b[H\x1b[J';

interface Problem {
  readonly code: string;
  readonly message: string;
  readonly hint?: string;
}

/** With `--json`, standard output gets one JSON value and nothing else. */
export class Output {
  constructor(
    private readonly terminal: Terminal,
    readonly json: boolean,
  ) {}

  /** For people only. */
  lines(...lines: string[]): void {
    if (!this.json) this.terminal.out(printable(lines));
  }

  /** For programs only. */
  result(value: unknown): void {
    if (this.json) this.terminal.out(`${JSON.stringify(value, undefined, 2)}\n`);
  }

  /** One update of a live view: a line of JSON, or text that replaces the last on a screen and follows it elsewhere. */
  frame(value: unknown, lines: readonly string[]): void {
    const screen = this.terminal.screen?.();
    if (this.json) return this.terminal.out(`${JSON.stringify(value)}\n`);
    if (!screen) return this.terminal.out(printable([...lines, '']));
    const all = printable(lines).trimEnd().split('\n');
    const shown = all.length < screen.rows ? all : [...all.slice(0, screen.rows - 2), '…'];
    this.terminal.out(CLEAR_SCREEN + shown.map((line) => `${line.slice(0, screen.columns)}\n`).join(''));
  }

  /** To standard error, in either mode. */
  aside(...lines: string[]): void {
    this.terminal.err(printable(lines));
  }

  failure(error: unknown): void {
    const problems = (error instanceof ChecksFailedError ? error.problems : [error]).map(toProblem);
    this.result({ error: { ...toProblem(error), problems } });
    for (const { code, message, hint } of problems) {
      this.aside(`${code}: ${message}`, ...(hint === undefined ? [] : [`hint: ${hint}`]));
    }
  }
}

/** Left-aligned columns, two spaces apart. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, at) => (widths[at] = Math.max(widths[at] ?? 0, cell.length)));
  return rows.map((row) =>
    row
      .map((cell, at) => cell.padEnd(widths[at] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}

function toProblem(error: unknown): Problem {
  const { code, hint } = error instanceof Error ? (error as { code?: unknown; hint?: unknown }) : {};
  return {
    code: typeof code === 'string' ? code : 'PGYARD_FAILED',
    message: withoutPasswords(error instanceof Error ? error.message : String(error)),
    hint: typeof hint === 'string' ? hint : undefined,
  };
}

// Our own messages hold no password, but some repeat an argument, and that may be a URL in the wrong place.
function withoutPasswords(message: string): string {
  return message.replace(/(:\/\/[^\s:/@]*:).*@/gs, '$1***@').replace(/(password=)[^\s&]*/gi, '$1***');
}

// Escapes control characters, so that names from a database cannot control the terminal.
function printable(lines: readonly string[]): string {
  const escape = (control: string): string => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return lines.map((line) => `${line.replace(/(?![\n\t])\p{Cc}/gu, escape)}\n`).join('');
}
