import { hasSqlDetails, loadModule, parseSync, type Node, type RawStmt } from 'libpg-query';

/** Longer SQL text is not parsed. Parameters do not count. */
export const MAX_SQL_LENGTH = 4 * 1024 * 1024;
/** A deeper parse tree is not analysed, so that no walk over one can overflow the stack. */
export const MAX_TREE_DEPTH = 1000;

export type Parsed =
  | { readonly kind: 'parsed'; readonly statements: readonly ParsedStatement[] }
  | { readonly kind: 'rejected'; readonly message: string }
  | { readonly kind: 'too-large'; readonly message: string };

export interface ParsedStatement {
  readonly tree: Node;
  /** This statement's part of the text. */
  readonly text: string;
  /** Where `text` starts. Like the locations in `tree`, it counts UTF-8 bytes of the whole text. */
  readonly offset: number;
}

/** Must have resolved before `parse` is called. */
export function loadParser(): Promise<void> {
  return loadModule();
}

export function parse(text: string): Parsed {
  if (text.length > MAX_SQL_LENGTH) {
    return { kind: 'too-large', message: `the SQL is longer than ${MAX_SQL_LENGTH} characters` };
  }
  // The parser would stop at the NUL and see only a prefix.
  if (text.includes('\0')) return { kind: 'rejected', message: 'the SQL contains a NUL character' };
  if (text.trim() === '') return { kind: 'parsed', statements: [] };

  let raw: RawStmt[];
  try {
    raw = parseSync(text).stmts ?? [];
  } catch (error) {
    if (hasSqlDetails(error) && !error.message.includes('stack depth')) {
      // The token that the parser quotes may be a value, and this goes into our errors and events.
      const [problem] = error.message.split(' at or near ');
      return { kind: 'rejected', message: `${problem} at character ${(error.sqlDetails?.cursorPosition ?? 0) + 1}` };
    }
    return TOO_DEEP;
  }
  // Each level takes at least one character, so short texts need no check.
  if (text.length > MAX_TREE_DEPTH / 4 && isDeeperThan(raw, MAX_TREE_DEPTH)) return TOO_DEEP;
  return { kind: 'parsed', statements: split(text, raw) };
}

/** The tree of a text's first statement, if it parses. */
export function treeOf(text: string): Node | undefined {
  const parsed = parse(text);
  return parsed.kind === 'parsed' ? parsed.statements[0]?.tree : undefined;
}

const TOO_DEEP: Parsed = { kind: 'too-large', message: `the SQL nests deeper than ${MAX_TREE_DEPTH} levels` };

function split(text: string, raw: readonly RawStmt[]): ParsedStatement[] {
  const trees = raw.filter((statement): statement is RawStmt & { stmt: Node } => statement.stmt !== undefined);
  if (trees.length === 1) return trees.map(({ stmt }) => ({ tree: stmt, text, offset: 0 }));
  const bytes = Buffer.from(text);
  return trees.map(({ stmt, stmt_location: offset = 0, stmt_len: length }) => ({
    tree: stmt,
    text: bytes.toString('utf8', offset, length ? offset + length : undefined),
    offset,
  }));
}

function isDeeperThan(value: unknown, levels: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (levels === 0) return true;
  return Object.values(value).some((child) => isDeeperThan(child, levels - 1));
}
