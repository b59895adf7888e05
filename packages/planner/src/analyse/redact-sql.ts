import { scanSync, type ScanToken } from 'libpg-query';
import { loadParser } from '../sql/parse';
import { analyse, type Statement } from './analysis';

const MAX_LENGTH = 2000;
/** Whichever of these the text was cut in must be closed before the lexer takes it. */
const CLOSERS = ['', "'", '"', '*/'];
const OPERATOR = /^[-+*/<>=~!@#%^&|`?:()[\],;.]+$/;

const known = new WeakMap<Statement, string>();

/** The SQL for a log: each literal is `?`, comments are gone, and it is cut at about 2000 characters. */
export async function redactSql(text: string): Promise<string> {
  await loadParser();
  return redacted(analyse(text));
}

export function redacted(statement: Statement): string {
  let sql = known.get(statement);
  if (sql === undefined) known.set(statement, (sql = redact(statement)));
  return sql;
}

function redact({ text, action }: Statement): string {
  // After a stray quote, values look like names.
  if (action.kind === 'unparsed') return '(SQL that was not parsed)';
  if (action.kind === 'empty') return '';
  const tokens = scanStart(text);
  if (!tokens) return '(long SQL)';
  let sql = '';
  let end = 0;
  let place: 'start' | 'setting' | 'value' | 'other' = 'start';
  for (const token of tokens) {
    if (token.tokenName.endsWith('COMMENT')) continue;
    const word = token.text.toLowerCase();
    if (word === ';') place = 'start';
    const isShown = place !== 'value' && isStructure(token);
    sql += `${token.start > end && sql !== '' ? ' ' : ''}${isShown ? token.text : '?'}`;
    end = token.end;
    // SET takes a bare word for a value.
    if (place === 'start' && word !== ';') place = word === 'set' ? 'setting' : 'other';
    else if (place === 'setting' && (word === '=' || word === 'to')) place = 'value';
  }
  return text.length > MAX_LENGTH ? `${sql} …` : sql;
}

/** What is not known to be free of values is hidden. */
function isStructure({ tokenName, keywordKind, text }: ScanToken): boolean {
  return keywordKind > 0 || tokenName === 'IDENT' || tokenName === 'PARAM' || OPERATOR.test(text);
}

function scanStart(text: string): readonly ScanToken[] | undefined {
  const start = text.slice(0, MAX_LENGTH);
  // A cut inside dollar quotes is mended by going back to before them.
  const attempts = [...CLOSERS.map((closer) => start + closer), start.split('$')[0] ?? ''];
  for (const attempt of attempts) {
    try {
      return scanSync(attempt).tokens;
    } catch {
      continue;
    }
  }
  return undefined;
}
