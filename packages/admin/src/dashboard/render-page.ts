import type { ShardMap, ShardName } from '@pgyard/shard-map';

import { describePlacement } from '../init/map-changes';
import { formatBytes } from '../format-bytes';
import { formatTableName } from '../table-name';
import { describeMove } from '../watch/describe-move';
import type { Snapshot, WatchedNode } from '../watch/snapshot';
import { chart, dashPattern, type Series } from './chart';
import { colourAt } from './colours';
import { html, type Content, type Html } from './html';
import { virtualShardGrid } from './virtual-shard-grid';

export type Sample = Pick<Snapshot, 'at' | 'nodes'>;

const UNKNOWN = '–';

export function renderPage(view: Html): Html {
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>pgyard</title>
        <link rel="icon" href="data:," />
        <link rel="stylesheet" href="page.css" />
        <script src="page.js" defer></script>
      </head>
      <body>
        <p id="stale" class="problem" role="alert" hidden>The dashboard's process does not answer. This view is old.</p>
        <main>${view}</main>
      </body>
    </html>`;
}

/** The part of the page that changes. */
export function renderView(now: Snapshot, history: readonly Sample[]): Html {
  const { at, map, nodes } = now;
  const problems = [...problemsOf(now), ...now.gaps];
  const lines = (field: 'lagMs' | 'transactionsPerSecond'): Series[] =>
    nodes
      .map((node) => ({
        ...lineOf(now, node),
        points: history.map((sample) => {
          const then = sample.nodes.find(({ shard, address }) => shard === node.shard && address === node.address);
          return [sample.at.getTime(), then?.[field] ?? null] as const;
        }),
      }))
      .filter(({ points }) => points.some(([, value]) => value !== null));
  const plot = (id: string, title: string, series: Series[], leastTop: number): Html =>
    section(id, title, chart(title, series, at.getTime(), leastTop));
  return html`<header>
      <h1>pgyard</h1>
      ${problems.length === 0 && html`<span class="badge good">All nodes are up</span>`}
      <span class="quiet">${map ? `cluster ${map.clusterId}, map version ${map.version}` : 'no catalog'}</span>
      <time class="quiet">${clock(at.toISOString())}</time>
    </header>
    ${problems.map((problem) => html`<p class="problem">${problem}</p>`)} ${section('nodes', 'Nodes', nodeTable(now))}
    ${plot('lag', 'Lag, in ms', lines('lagMs'), 100)}
    ${plot('load', 'Transactions per second', lines('transactionsPerSecond'), 10)}
    ${map && section('virtual-shards', `${map.virtualShards} virtual shards`, placement(now, map))}
    ${section('sizes', map ? 'Sharded data' : 'Data', sizeTable(now))}
    ${map && section('tables', 'Tables', tableList(map))} ${section('failovers', 'Recent failovers', failoverList(now))}`;
}

function problemsOf({ nodes, sizes }: Snapshot): string[] {
  const hasPrimary = (shard: ShardName): boolean =>
    nodes.some((node) => node.shard === shard && node.role === 'primary' && node.inRotation);
  return [
    ...sizes.flatMap(({ shard }) => (hasPrimary(shard) ? [] : [`Shard ${shard} has no primary.`])),
    ...nodes.flatMap((node) => {
      const why = node.error === undefined ? '.' : `: ${node.error}`;
      return node.inRotation ? [] : [`${node.address} of shard ${node.shard} is ${stateOf(node)}${why}`];
    }),
  ];
}

function stateOf({ healthy, inRotation }: WatchedNode): string {
  return !healthy ? 'down' : inRotation ? 'up' : 'out of rotation';
}

function colourOf({ sizes }: Snapshot, name: ShardName): string {
  const index = sizes.findIndex(({ shard }) => shard === name);
  return colourAt(index === -1 ? sizes.length : index);
}

function lineOf(now: Snapshot, node: WatchedNode): Omit<Series, 'points'> {
  const dash = now.nodes.filter(({ shard }) => shard === node.shard).indexOf(node);
  return { name: `${node.address} of shard ${node.shard}`, colour: colourOf(now, node.shard), dash };
}

function nodeTable(now: Snapshot): Html {
  const rows = now.nodes.map((node) => {
    const { colour, dash } = lineOf(now, node);
    const { shard, role, lagMs, lagBytes, connections, maxConnections } = node;
    const lag = [lagMs === null ? 'unknown' : `${lagMs} ms`, ...(lagBytes === null ? [] : [formatBytes(lagBytes)])];
    return [
      dash === 0 && html`<b>${shard}</b>${shard === now.map?.home && html` <span class="quiet">home</span>`}`,
      html`<svg class="key" viewBox="0 0 28 8" aria-hidden="true">
          <path class="line" stroke="${colour}" stroke-dasharray="${dashPattern(dash)}" d="M0 4H28" />
        </svg>
        ${node.address}`,
      node.healthy || role === 'unknown' ? role : `was ${role}`,
      html`<span class="badge ${node.inRotation ? 'good' : 'bad'}">${stateOf(node)}</span>`,
      role === 'replica' ? lag.join(', ') : UNKNOWN,
      node.transactionsPerSecond ?? UNKNOWN,
      connections === null ? UNKNOWN : `${connections} of ${maxConnections}`,
    ];
  });
  return table(['Shard', 'Node', 'Role', 'State', 'Lag', 'Transactions/s', 'Connections'], rows);
}

function placement(now: Snapshot, map: ShardMap): Content {
  const { move } = map.document;
  return [
    virtualShardGrid(map, (shard) => colourOf(now, shard)),
    move
      ? html`<p id="move">
          <progress value="${move.done}" max="${move.done + 1 + move.queue.length}"></progress> ${describeMove(move)}
        </p>`
      : html`<p class="quiet">No move is under way.</p>`,
  ];
}

function sizeTable(now: Snapshot): Html {
  const largest = Math.max(1, ...now.sizes.map(({ bytes }) => bytes ?? 0));
  const rows = now.sizes.map(({ shard, bytes, fairBytes }) => [
    html`<b>${shard}</b>`,
    html`<svg class="bar" viewBox="0 0 100 8" preserveAspectRatio="none" aria-hidden="true">
      <rect fill="${colourOf(now, shard)}" width="${Math.max(2, (100 * (bytes ?? 0)) / largest)}" height="8" />
    </svg>`,
    bytes === null ? UNKNOWN : formatBytes(bytes),
    bytes !== null && fairBytes ? `${(bytes / fairBytes).toFixed(2)} × its share` : UNKNOWN,
    now.map?.document.assignment.filter((owner) => owner === shard).length ?? UNKNOWN,
  ]);
  return table(['Shard', '', 'Size', 'Skew', 'Virtual shards'], rows);
}

function tableList({ tables }: ShardMap): Html {
  const rows = tables.map((listed) => [formatTableName(listed), describePlacement(listed)]);
  return rows.length === 0 ? html`<p class="quiet">None is listed.</p>` : table(['Table', 'Placed'], rows);
}

function failoverList({ failovers }: Snapshot): Html {
  const rows = failovers.map(({ at, shard, message }) => [html`<time>${clock(at)}</time>`, shard, message]);
  return rows.length === 0 ? html`<p class="quiet">None is known.</p>` : table(['Time', 'Shard', 'Step'], rows);
}

function section(id: string, title: string, content: Content): Html {
  return html`<section id="${id}">
    <h2>${title}</h2>
    ${content}
  </section>`;
}

function table(headings: readonly string[], rows: readonly (readonly Content[])[]): Html {
  const cells = (row: readonly Content[]): Html[] => row.map((cell) => html`<td>${cell}</td>`);
  return html`<table>
    <tr>
      ${headings.map((heading) => html`<th>${heading}</th>`)}
    </tr>
    ${rows.map(
      (row) =>
        html`<tr>
          ${cells(row)}
        </tr>`,
    )}
  </table>`;
}

function clock(iso: string): string {
  return `${iso.slice(0, 10)} ${iso.slice(11, 19)} UTC`;
}
