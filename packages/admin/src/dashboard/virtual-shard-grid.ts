import type { ShardMap, ShardName } from '@pgyard/shard-map';

import { html, type Html } from './html';

/** One square for each virtual shard, in its owner's colour. Those that are to move have a dot in their target's. */
export function virtualShardGrid({ document }: ShardMap, colourOf: (shard: ShardName) => string): Html {
  const { assignment, move } = document;
  const columns = Math.min(assignment.length, 2 ** Math.ceil(Math.log2(assignment.length) / 2 + 1));
  const squares = (numbers: readonly number[], size: number): string =>
    numbers
      .map((number) => {
        const [x, y] = [number % columns, Math.floor(number / columns)].map((at) => at * 10 + (10 - size) / 2);
        return `M${x} ${y}h${size}v${size}h-${size}z`;
      })
      .join('');
  const owned = new Map<ShardName, number[]>(document.shards.map(({ name }) => [name, []]));
  assignment.forEach((owner, number) => owned.get(owner)?.push(number));
  const batches = move ? [...(move.phase === 'copy' ? [move] : []), ...move.queue] : [];
  return html`<svg
    class="grid"
    viewBox="0 0 ${columns * 10} ${(assignment.length / columns) * 10}"
    role="img"
    aria-label="Virtual shards by owner"
  >
    ${[...owned].map(
      ([shard, numbers]) =>
        html`<path class="owned" fill="${colourOf(shard)}" d="${squares(numbers, 9)}">
          <title>${shard}: ${numbers.length}</title>
        </path>`,
    )}
    ${batches.map(
      ({ to, cargo }) =>
        cargo.kind === 'virtual-shards' &&
        html`<path class="moving" fill="${colourOf(to)}" d="${squares(cargo.virtualShards, 5)}" />`,
    )}
  </svg>`;
}
