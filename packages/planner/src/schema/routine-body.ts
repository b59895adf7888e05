import { scanSync, type ScanToken } from 'libpg-query';
import type { RoutineBody } from './schema';

const UNREADABLE: RoutineBody = {
  names: [],
  dynamic: true,
  settings: [],
  computesSetting: false,
  keepsState: true,
  targets: [],
};
const BEFORE_A_STATEMENT = new Set([';', 'begin', 'then', 'else', 'loop']);
const STATE_WORDS = new Set(['temp', 'temporary', 'pg_temp', 'listen', 'unlisten', 'prepare', 'deallocate', 'discard']);
const DML_WORDS = new Set(['insert', 'update', 'delete', 'merge']);
const BEFORE_A_TARGET = new Set(['into', 'from', 'only']);
/** With one of these in the body, any name in it may be changed. */
const UTILITY_WORDS = ['truncate', 'copy', 'create', 'alter', 'drop'];
/** How many levels of SQL inside string literals are read. */
const MAX_NESTING = 3;

interface Token {
  readonly kind: 'word' | 'string' | 'other';
  readonly value: string;
  readonly isInString?: boolean;
}

/** Reads the source of a function or DO block with PostgreSQL's lexer, which SQL and PL/pgSQL share. */
export function readRoutineBody(source: string, language: string): RoutineBody {
  const tokens = language === 'sql' || language === 'plpgsql' ? tokensOf(source, MAX_NESTING) : undefined;
  if (!tokens) return UNREADABLE;

  const isField = (index: number): boolean =>
    tokens[index - 1]?.value === '.' && ['new', 'old'].includes(tokens[index - 2]?.value ?? '');
  const words = new Set(
    tokens.filter(({ kind }, index) => kind === 'word' && !isField(index)).map(({ value }) => value),
  );
  const settings = new Set<string>();
  let computesSetting = false;
  tokens.forEach((token, index) => {
    const set = settingSetAt(tokens, index);
    if (set === COMPUTED) computesSetting = true;
    else if (set !== undefined) settings.add(set.toLowerCase());
  });
  const notifying = tokens.filter((_, index) => notifiesAt(tokens, index));
  return {
    names: [...words],
    dynamic: words.has('execute'),
    settings: [...settings],
    computesSetting,
    notifies: notifying.some(({ isInString }) => isInString) ? 'dynamically' : notifying[0] && 'plainly',
    keepsState: [...words].some((word) => STATE_WORDS.has(word)),
    targets: UTILITY_WORDS.some((word) => words.has(word)) ? [...words] : tokens.flatMap((_, i) => targetAt(tokens, i)),
  };
}

function targetAt(tokens: readonly Token[], index: number): string[] {
  if (tokens[index]?.kind !== 'word' || !DML_WORDS.has(tokens[index].value)) return [];
  let at = index + 1;
  while (BEFORE_A_TARGET.has(tokens[at]?.value ?? '')) at++;
  while (tokens[at + 1]?.value === '.') at += 2;
  const target = tokens[at];
  return target?.kind === 'word' ? [target.value] : [];
}

function notifiesAt(tokens: readonly Token[], index: number): boolean {
  const [token, next] = [tokens[index], tokens[index + 1]];
  if (token?.kind !== 'word') return false;
  if (token.value === 'pg_notify') return next?.value === '(';
  if (token.value !== 'notify' || !BEFORE_A_STATEMENT.has(tokens[index - 1]?.value ?? ';')) return false;
  // It may also be the name of a variable or column.
  const isWhole = next?.kind === 'word' && next.value !== 'end' && [';', ','].includes(tokens[index + 2]?.value ?? ';');
  return token.isInString === true || isWhole;
}

const COMPUTED = Symbol('computed');

function settingSetAt(tokens: readonly Token[], index: number): string | typeof COMPUTED | undefined {
  const at = (offset: number): Token | undefined => tokens[index + offset];
  const token = at(0);
  if (token?.kind !== 'word') return undefined;
  if (token.value === 'set_config' && at(1)?.value === '(') {
    const ended = at(3)?.value === ',' || at(3)?.value === '::';
    return at(2)?.kind === 'string' && ended ? at(2)?.value : COMPUTED;
  }
  if (token.value !== 'set' && token.value !== 'reset') return undefined;
  if (index > 0 && !BEFORE_A_STATEMENT.has(at(-1)?.value ?? '')) return undefined;

  let offset = at(1)?.value === 'local' || at(1)?.value === 'session' ? 2 : 1;
  const parts: string[] = [];
  for (; at(offset)?.kind === 'word'; offset += 2) {
    parts.push(at(offset)?.value ?? '');
    if (at(offset + 1)?.value !== '.') return SPELLINGS.get(parts.join('.')) ?? parts.join('.');
  }
  return COMPUTED;
}

const SPELLINGS = new Map([
  ['time', 'timezone'],
  ['schema', 'search_path'],
  ['authorization', 'session_authorization'],
]);

function tokensOf(source: string, nesting: number): Token[] | undefined {
  let tokens: Token[];
  try {
    const scanned = source.trim() === '' ? [] : scanSync(source).tokens;
    tokens = scanned.filter(({ tokenName }) => !tokenName.endsWith('COMMENT')).map(tokenOf);
  } catch {
    return undefined;
  }
  if (nesting === 0 || !tokens.some(({ kind, value }) => kind === 'word' && value === 'execute')) return tokens;
  // Any string may be the SQL that it executes.
  const inner = tokens
    .filter(({ kind }) => kind === 'string')
    .flatMap(({ value }): Token[] => [{ kind: 'other', value: ';' }, ...(tokensOf(value, nesting - 1) ?? [])]);
  return [...tokens, ...inner.map((token) => ({ ...token, isInString: true }))];
}

function tokenOf({ text, tokenName, keywordKind }: ScanToken): Token {
  if (tokenName === 'SCONST') {
    if (text.startsWith('$')) {
      const tag = text.indexOf('$', 1) + 1;
      return { kind: 'string', value: text.slice(tag, -tag) };
    }
    return { kind: 'string', value: text.slice(text.indexOf("'") + 1, -1).replaceAll("''", "'") };
  }
  if (tokenName !== 'IDENT' && keywordKind === 0) return { kind: 'other', value: text };
  if (text.startsWith('"')) return { kind: 'word', value: text.slice(1, -1).replaceAll('""', '"') };
  // The server folds only ASCII letters.
  return { kind: 'word', value: text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()) };
}
