import { groupBy, settleAll } from '@pgyard/errors';

import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { claimOwner, type ClaimIndex } from './claim';

/** Replaces a value's holders, unless they are no longer the expected ones. If the two are the same it only reads. */
export interface Swap {
  readonly index: Pick<ClaimIndex, 'id' | 'tableName'>;
  readonly hash: string;
  readonly expected: readonly string[];
  readonly wanted: readonly string[];
}

/** For each swap, undefined if it was made, and otherwise the holders that are there. */
export type Swapper = (swaps: readonly Swap[]) => Promise<(readonly string[] | undefined)[]>;

export const SWAP_SQL = 'select pgyard.swap_claims($1, $2, $3, $4, $5, $6)';

/** Each hash may come once. `send` runs `SWAP_SQL` on a shard's primary, outside any transaction, and gives its text. */
export async function swapClaims(
  map: ShardMap,
  swaps: readonly Swap[],
  send: (shard: ShardName, values: unknown[]) => Promise<string>,
  outcomes = new Map<Swap, readonly string[] | undefined>(),
): Promise<(readonly string[] | undefined)[]> {
  const left = swaps.filter((swap) => !outcomes.has(swap));
  const byShard = groupBy(left, ({ hash }) => claimOwner(map, hash));
  await settleAll(
    [...byShard].map(async ([shard, own]) => {
      for (const group of groupBy(own, ({ index }) => index.id).values()) {
        // In one order, so that two statements cannot deadlock.
        group.sort((a, b) => (a.hash < b.hash ? -1 : 1));
        const { tableName, id } = group[0].index;
        const lists = (side: 'expected' | 'wanted'): string[] => group.map((swap) => arrayText(swap[side]));
        const hashes = group.map(({ hash }) => hash);
        const answer = await send(shard, [map.version, tableName, id, hashes, lists('expected'), lists('wanted')]);
        const others = new Map(JSON.parse(answer) as [number, string[]][]);
        group.forEach((swap, at) => outcomes.set(swap, others.get(at)));
      }
    }),
  );
  return swaps.map((swap) => outcomes.get(swap));
}

/** A change to a value's holders that needs no look at any row. `expected` is a first guess at them. */
export interface Edit extends Pick<Swap, 'index' | 'hash' | 'expected'> {
  edit(holders: readonly string[]): readonly string[];
}

/** Makes each edit, however the holders change meanwhile, and gives the holders that it left. */
export async function editClaims(swap: Swapper, edits: readonly Edit[]): Promise<Map<string, readonly string[]>> {
  const left = new Map<string, readonly string[]>();
  let open = [...groupBy(edits, ({ hash }) => hash).values()].map((same) => ({ same, expected: same[0].expected }));
  while (open.length > 0) {
    const swaps = open.map(({ same, expected }) => {
      return { ...same[0], expected, wanted: same.reduce((holders, one) => one.edit(holders), expected) };
    });
    const outcomes = await swap(swaps);
    open = open.flatMap(({ same }, at) => {
      const [held, { hash, expected, wanted }] = [outcomes[at], swaps[at] as Swap];
      left.set(hash, wanted);
      return !held || (arrayText(held) === arrayText(expected) && arrayText(held) === arrayText(wanted))
        ? []
        : [{ same, expected: held }];
    });
  }
  return left;
}

export async function readHolders(
  swap: Swapper,
  values: readonly Pick<Swap, 'index' | 'hash'>[],
): Promise<Map<string, readonly string[]>> {
  const distinct = [...new Map(values.map((value) => [value.hash, value])).values()];
  const held = await swap(distinct.map(({ index, hash }) => ({ index, hash, expected: [], wanted: [] })));
  return new Map(distinct.map(({ hash }, at) => [hash, held[at] ?? []]));
}

function arrayText(items: readonly string[]): string {
  return `{${items.map((item) => `"${item.replace(/["\\]/g, '\\$&')}"`).join(',')}}`;
}
