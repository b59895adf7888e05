import { ShardMap } from '@pgyard/shard-map';
import fc from 'fast-check';

import { bySize, split } from '../src/plan/proposals';
import { selected } from '../src/plan/selection';
import { assign } from '../src/cluster/key-ranges';

const NAMES = ['a', 'b', 'c'];
const shards = NAMES.map((name) => ({ name, primary: `postgres://${name}/db`, replicas: [], weight: 1 }));
const seeded = { seed: 8, numRuns: 200 };

test('moving a range changes the owner of exactly the keys in it', () => {
  const placement = { kind: 'sharded', key: 'k', distribution: 'd' } as const;
  const ranges = [
    { to: '5', shard: 'a' },
    { from: '8', to: '100', shard: 'b' },
  ];
  const bound = fc.option(fc.integer({ min: -2, max: 14 }), { nil: undefined });
  const keys = Array.from({ length: 20 }, (_, index) => index - 4);
  const property = fc.property(fc.array(fc.tuple(bound, bound, fc.constantFrom(...NAMES))), (moves) => {
    let map = ShardMap.create({
      shards,
      virtualShards: 4,
      distributions: [{ kind: 'range', name: 'd', keyType: 'integer', ranges }],
    });
    const owners = () => keys.map((key) => map.ownerOf(placement, 'integer', key));
    for (const [from, to, shard] of moves) {
      const isIn = (key) => key >= (from ?? -Infinity) && key < (to ?? Infinity);
      const before = owners();
      if (!keys.some((key, at) => isIn(key) && before[at])) continue;
      for (const batch of selected(
        map,
        { kind: 'range', distribution: 'd', from: from?.toString(), to: to?.toString() },
        shard,
        [],
      )) {
        map = map.next(assign(map, batch.cargo, shard));
      }
      expect(owners()).toEqual(before.map((owner, at) => (owner && isIn(keys[at]) ? shard : owner)));
    }
  });
  fc.assert(property, seeded);
});

test('a plan by size empties shards of weight 0 and leaves the others within one virtual shard of each other', () => {
  const items = fc.array(fc.tuple(fc.constantFrom(...NAMES), fc.nat(1000)), { minLength: 1, maxLength: 64 });
  const property = fc.property(items, (placed) => {
    const bytes = placed.map(([, size]) => size);
    const weighted = shards.map((shard) => ({ ...shard, weight: shard.name === 'c' ? 0 : 1 }));
    const owners = bySize(
      weighted,
      placed.map(([owner]) => owner),
      bytes,
    );
    const held = (name) => bytes.reduce((sum, size, at) => (owners[at] === name ? sum + size + 1 : sum), 0);
    expect(owners).not.toContain('c');
    expect(Math.abs(held('a') - held('b'))).toBeLessThanOrEqual(
      Math.max(...bytes.map((size) => size + 1), 0.05 * (held('a') + held('b'))),
    );
  });
  fc.assert(property, seeded);
});

test('batches keep every virtual shard once, and none is empty', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 50 }),
    fc.double({ min: 0, max: 80, noNaN: true }),
    (length, count) => {
      const virtualShards = Array.from({ length }, (_, index) => index);
      const parts = split({ from: 'a', to: 'b', cargo: { kind: 'virtual-shards', virtualShards } }, count).map(
        ({ cargo }) => cargo.virtualShards,
      );
      expect(parts.flat()).toEqual(virtualShards);
      expect(parts).not.toContainEqual([]);
    },
  );
  fc.assert(property, seeded);
});
