import { hasSqlDetails, parseSync, type Node, type RawStmt } from 'libpg-query';

import { invalidMigration } from './file-errors';
import type { Migration } from './read-migrations';

export interface ScriptStatement {
  readonly sql: string;
  readonly line: number;
  readonly tree: Node;
  /** The lines that follow a COPY … FROM STDIN. */
  readonly data?: string;
}

/** Where in the file the parser gave up. */
interface Stop {
  readonly at: number;
  readonly message: string;
  readonly cause: unknown;
}

const MAX_SQL_MEBIBYTES = 32;
const BREAKPOINT = '--> statement-breakpoint';
// How dbmate, goose and sql-migrate begin the part of a file that undoes the rest.
const DOWN_SECTION = /^--\s*(migrate:down|\+goose\s+down|\+migrate\s+down)\b/im;
// They only keep psql from running other commands, and none is run here.
const IGNORED_COMMANDS = ['\\restrict', '\\unrestrict'];

/** The statements of a file, read as psql or the file's own tool would. The parser must be loaded. */
export function parseScript({ name, text, layout }: Migration): ScriptStatement[] {
  const reader = new ScriptReader(name, text);
  for (let start = 0; start < text.length;) {
    // Drizzle sends the parts one by one, so a part needs no semicolon.
    const found = layout === 'drizzle' ? text.indexOf(BREAKPOINT, start) : -1;
    const end = found < 0 ? text.length : found;
    reader.read(start, end);
    start = end + BREAKPOINT.length;
  }
  return reader.statements;
}

/**
 * COPY data must never reach the parser, since it may look like SQL. So the text is parsed up to each line that could
 * end a COPY statement, and the parser says whether it does.
 */
class ScriptReader {
  readonly statements: ScriptStatement[] = [];
  private line = 1;
  private counted = 0;

  constructor(
    private readonly name: string,
    private readonly text: string,
  ) {}

  read(from: number, end: number): void {
    let [start, cut] = [from, from];
    while (start < end) {
      if (cut <= start) cut = this.nextCut(start, end);
      const parsed = this.parse(start, cut);
      if (Array.isArray(parsed)) {
        // A last statement without its semicolon may go on after the cut.
        const isOpen = cut < end && !parsed.at(-1)?.stmt_len;
        if (isOpen) cut = this.nextCut(cut, end);
        else start = this.take(parsed, start, cut, end);
      } else if (this.text[parsed.at] === '\\') start = this.passCommand(start, parsed.at);
      else if (cut < end && (parsed.at >= cut || parsed.message.startsWith('unterminated')))
        cut = this.nextCut(cut, end);
      else throw this.syntaxError(parsed);
    }
  }

  /** The end of the line with the first semicolon after the next "stdin". */
  private nextCut(from: number, end: number): number {
    const word = this.text.slice(from, end).search(/stdin/i);
    const semicolon = word < 0 ? -1 : this.text.indexOf(';', from + word);
    return semicolon < 0 ? end : Math.min(end, this.lineEnd(semicolon));
  }

  private parse(start: number, end: number): RawStmt[] | Stop {
    const sql = this.text.slice(start, end);
    if (sql.length > MAX_SQL_MEBIBYTES * 1024 * 1024) {
      const hint = 'split it, or give the rows as COPY data, as pg_dump does without --inserts.';
      throw invalidMigration(this.name, `it has more than ${MAX_SQL_MEBIBYTES} MiB of SQL.`, hint);
    }
    try {
      return sql.trim() === '' ? [] : (parseSync(sql).stmts ?? []);
    } catch (cause) {
      if (!hasSqlDetails(cause)) throw invalidMigration(this.name, 'the SQL nests too deeply.', 'simplify it.', cause);
      // The parser counts code points.
      let at = 0;
      for (let left = cause.sqlDetails?.cursorPosition ?? 0; left > 0; left--)
        at += (sql.codePointAt(at) ?? 0) > 0xffff ? 2 : 1;
      return { at: start + at, message: cause.message, cause };
    }
  }

  /** Adds the statements from `start` to `cut`, and gives the place where SQL goes on. */
  private take(parsed: readonly RawStmt[], start: number, cut: number, end: number): number {
    const part = this.text.slice(start, cut);
    if (DOWN_SECTION.test(part)) {
      const hint = 'move that to a .down.sql file.';
      throw invalidMigration(this.name, 'it has a "down" section, which would run too.', hint);
    }
    const bytes = Buffer.from(part);
    let [at, passed, next] = [start, 0, cut];
    for (const [place, { stmt: tree, stmt_location: first = 0, stmt_len: length }] of parsed.entries()) {
      if (!tree) continue;
      [at, passed] = [at + bytes.toString('utf8', passed, first).length, first];
      const sql = bytes.toString('utf8', first, length ? first + length : undefined);
      const statement = { sql, line: this.lineOf(at), tree };
      const where = `${this.name}:${statement.line}`;
      if (!('CopyStmt' in tree) || !tree.CopyStmt.is_from || tree.CopyStmt.filename) this.statements.push(statement);
      else if (place < parsed.length - 1) {
        throw invalidMigration(where, 'another statement follows COPY on its line.', 'move it after the data.');
      } else {
        const last = this.dataEnd(cut, end, where);
        this.statements.push({ ...statement, data: this.text.slice(cut, last) });
        next = this.lineEnd(last);
      }
    }
    return next;
  }

  /** The start of the line `\.`. Without it, the file may have been cut short. */
  private dataEnd(start: number, end: number, where: string): number {
    const found = this.text.slice(start - 1, end).search(/\n\\\.\r?(\n|$)/);
    if (found >= 0) return start + found;
    const hint = 'check that the file is complete, and end the data with that line.';
    throw invalidMigration(where, 'the data of this COPY does not end with the line "\\.".', hint);
  }

  /** Adds what comes before the psql command at `at`, and gives the place after its line. */
  private passCommand(start: number, at: number): number {
    const next = this.lineEnd(at);
    const [command = ''] = this.text.slice(at, next).split(/\s/, 1);
    const before = this.parse(start, at);
    if (!IGNORED_COMMANDS.includes(command) || !Array.isArray(before)) {
      throw invalidMigration(
        `${this.name}:${this.lineOf(at)}`,
        `${command} is a command of psql, not SQL.`,
        'take it out. For a dump, run pg_dump without --create.',
      );
    }
    this.take(before, start, at, at);
    return next;
  }

  private syntaxError({ at, message, cause }: Stop): Error {
    return invalidMigration(`${this.name}:${this.lineOf(at)}`, `${message}.`, 'correct it.', cause);
  }

  private lineEnd(at: number): number {
    return this.text.indexOf('\n', at) + 1 || this.text.length;
  }

  /** For places in rising order. */
  private lineOf(at: number): number {
    for (; this.counted < at; this.counted++) {
      const character = this.text[this.counted];
      if (character === '\n' || (character === '\r' && this.text[this.counted + 1] !== '\n')) this.line++;
    }
    return this.line;
  }
}
