import { html, type Html } from './html';

export interface Series {
  readonly name: string;
  readonly colour: string;
  /** Tells the nodes of one shard apart. 0 is a solid line. */
  readonly dash: number;
  readonly points: readonly (readonly [at: number, value: number | null])[];
}

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [560, 150, 52, 8, 20];
const SHORTEST_SPAN_MS = 10_000;

export function dashPattern(dash: number): string {
  return dash === 0 ? 'none' : `${Math.max(1, 10 - dash * 4)} ${2 + Math.floor(dash / 3) * 2}`;
}

/** Lines over time, up to `now`. An unknown value leaves a gap: it is not zero. */
export function chart(title: string, series: readonly Series[], now: number, leastTop: number): Html {
  const points = series.flatMap((line) => line.points);
  const spanMs = points.reduce((span, [at]) => Math.max(span, now - at), SHORTEST_SPAN_MS);
  const top = roundUp(points.reduce((most, [, value]) => Math.max(most, value ?? 0), leastTop));
  const x = (at: number): string => (WIDTH - 2 - ((now - at) / spanMs) * (WIDTH - 2 - LEFT)).toFixed(1);
  const y = (value: number): number => Math.round(TOP + (1 - value / top) * (HEIGHT - TOP - BOTTOM));
  const path = (line: Series): string =>
    line.points
      .map(([at, value], index) => {
        const continues = typeof line.points[index - 1]?.[1] === 'number';
        return value === null ? '' : `${continues ? 'L' : 'M'}${x(at)} ${y(value)}`;
      })
      .join('');
  return html`<svg class="chart" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title}">
    ${[0, top / 2, top].map(
      (value) =>
        html`<path class="rule" d="M${LEFT} ${y(value)}H${WIDTH}" />
          <text x="${LEFT - 6}" y="${y(value) + 4}" text-anchor="end">${value.toLocaleString('en')}</text>`,
    )}
    <text x="${LEFT}" y="${HEIGHT - 4}">${Math.round(spanMs / 1000)} s ago</text>
    <text x="${WIDTH}" y="${HEIGHT - 4}" text-anchor="end">now</text>
    ${series.map(
      (line) =>
        html`<path class="line" stroke="${line.colour}" stroke-dasharray="${dashPattern(line.dash)}" d="${path(line)}">
          <title>${line.name}</title>
        </path>`,
    )}
  </svg>`;
}

function roundUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}
