import { checkRoute, invalidRoute, NO_ROUTE, overlayRoute } from './route';
import type { Route } from './route';

const MARK = 'pgyard:';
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

function* leadingComments(text: string): Generator<string> {
  for (let rest = text.trimStart(); rest.startsWith('--') || rest.startsWith('/*'); rest = rest.trimStart()) {
    const terminator = rest.startsWith('--') ? '\n' : '*/';
    const end = rest.indexOf(terminator, 2);
    if (end < 0) return;
    yield rest.slice(2, end).trim();
    rest = rest.slice(end + terminator.length);
  }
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
