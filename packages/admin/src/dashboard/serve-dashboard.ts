import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage } from 'node:http';
import { isIP, type AddressInfo } from 'node:net';
import { join } from 'node:path';

import { asError, YardError } from '@pgyard/errors';

import type { Snapshot } from '../watch/snapshot';
import { renderPage, renderView, type Sample } from './render-page';

export interface Dashboard {
  readonly url: string;
  show(snapshot: Snapshot): void;
  close(): Promise<void>;
}

type Answer = readonly [status: number, type: string, body: string];

const MAX_SAMPLES = 600;
const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
  allow: 'GET, HEAD',
};

// The server draws the page, so this only fetches it again. It leaves alone text that is being selected.
const SCRIPT = `
async function refresh() {
  const response = await fetch('view', { signal: AbortSignal.timeout(5000) }).catch(() => undefined);
  const view = response?.ok ? await response.text().catch(() => undefined) : undefined;
  document.getElementById('stale').hidden = view !== undefined;
  if (view !== undefined && getSelection().isCollapsed) document.querySelector('main').innerHTML = view;
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
`;

/** Serves the snapshots that it is shown. No request reaches a database. */
export async function serveDashboard(host: string, port: number, first: Snapshot): Promise<Dashboard> {
  const style = readFileSync(join(__dirname, 'page.css'), 'utf8');
  let latest = first;
  let history: readonly Sample[] = [first];
  const pages = new Map<string, () => Answer>([
    ['/', () => [200, 'text/html', renderPage(renderView(latest, history)).markup]],
    ['/view', () => [200, 'text/html', renderView(latest, history).markup]],
    ['/page.css', () => [200, 'text/css', style]],
    ['/page.js', () => [200, 'text/javascript', SCRIPT]],
  ]);
  const answer = ({ method, url = '', headers }: IncomingMessage): Answer => {
    if (!isOwnName(headers.host, host)) return [403, 'text/plain', 'Use an IP address, or the name given to --host.\n'];
    if (method !== 'GET' && method !== 'HEAD') return [405, 'text/plain', 'This page is read-only.\n'];
    return pages.get(url.split('?')[0] ?? '')?.() ?? [404, 'text/plain', 'There is no such page.\n'];
  };
  const server = createServer((request, response) => {
    const [status, type, body] = answer(request);
    response.writeHead(status, { ...HEADERS, 'content-type': `${type}; charset=utf-8` }).end(body);
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const message = `the dashboard cannot listen there: ${asError(cause).message}.`;
    throw new YardError('PGYARD_LISTEN_FAILED', message, 'give another --port, or 0 for any free one.', { cause });
  }
  return {
    url: `http://${isIP(host) === 6 ? `[${host}]` : host}:${(server.address() as AddressInfo).port}/`,
    show(snapshot) {
      latest = snapshot;
      history = [...history, { at: snapshot.at, nodes: snapshot.nodes }].slice(-MAX_SAMPLES);
    },
    async close() {
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      await closed;
    },
  };
}

// A web site could otherwise point a name of its own at this address, and read the page through a visitor's browser.
function isOwnName(header: string | undefined, host: string): boolean {
  const name = (header ?? '').replace(/:\d+$/, '').toLowerCase();
  return name === 'localhost' || name === host.toLowerCase() || isIP(name.replace(/^\[(.*)\]$/, '$1')) !== 0;
}
