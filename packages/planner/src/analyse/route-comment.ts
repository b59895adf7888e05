import { checkRoute, invalidRoute, NO_ROUTE, overlayRoute, type Route } from './route';

const MARK = 'pgyard:';
const SPACE = ' \t\n\r\f\v';
/** `name=value` or `name='a ''quoted'' value'`, with spaces or commas between pairs. */
const PAIR = /[\s,]*(\w+)\s*=\s*(?:'((?:[^']|'')*)'|([^\s,']+))[\s,]*/y;

/** The route that the comments before a statement ask for, as in `-- pgyard: target=primary key=42`. */
export function routeInComments(text: string): Route {
  let route = NO_ROUTE;
  for (const comment of leadingComments(text)) {
    if (comment.startsWith(MARK)) route = overlayRoute(route, readPairs(comment.slice(MARK.length)));
  }
  return route;
}

/** By the rules of PostgreSQL's lexer, which is not used here since a route must work for text that it rejects. */
function* leadingComments(text: string): Generator<string> {
  for (let at = 0; ;) {
    while (at < text.length && SPACE.includes(text.charAt(at))) at++;
    const isBlock = text.startsWith('/*', at);
    const end = isBlock ? endOfBlock(text, at) : text.startsWith('--', at) ? endOfLine(text, at) : undefined;
    if (end === undefined) return;
    yield text.slice(at + 2, isBlock ? end - 2 : end).trim();
    at = end;
  }
}

function endOfLine(text: string, start: number): number {
  let at = start;
  while (at < text.length && text[at] !== '\n' && text[at] !== '\r') at++;
  return at;
}

/** Block comments nest. Undefined for one that is never closed. */
function endOfBlock(text: string, start: number): number | undefined {
  for (let at = start, depth = 0; at < text.length;) {
    const step = text.startsWith('/*', at) ? 1 : text.startsWith('*/', at) ? -1 : 0;
    depth += step;
    at += step === 0 ? 1 : 2;
    if (depth === 0) return at;
  }
  return undefined;
}

function readPairs(pairs: string): Route {
  const route = new Map<string, unknown>();
  for (PAIR.lastIndex = 0; PAIR.lastIndex < pairs.length;) {
    const [, name, quoted, bare] = PAIR.exec(pairs) ?? [];
    if (name === undefined) {
      throw invalidRoute(
        'the pgyard comment cannot be read.',
        "write pairs, as in /* pgyard: key='a b' maxLagMs=100 */.",
      );
    }
    route.set(name, valueOf(name, quoted?.replaceAll("''", "'") ?? bare ?? ''));
  }
  return checkRoute(Object.fromEntries(route));
}

function valueOf(name: string, text: string): unknown {
  if (name === 'maxLagMs') return Number(text);
  if ((name === 'scatter' || name === 'partial') && (text === 'true' || text === 'false')) return text === 'true';
  return text;
}
