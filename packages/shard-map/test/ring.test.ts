import { proposeAssignment } from '@pgyard/shard-map';
import fc from 'fast-check';

const VIRTUAL_SHARDS = 1024;
const named = (weights) => weights.map((weight, index) => ({ name: `s${index}`, weight }));
const total = (shards) => shards.reduce((sum, shard) => sum + shard.weight, 0);
const share = (shards, shard) => (VIRTUAL_SHARDS * shard.weight) / total(shards);
const held = (assignment, { name }) => assignment.filter((owner) => owner === name).length;
const moved = (before, after) => before.flatMap((owner, at) => (owner === after[at] ? [] : [[owner, after[at]]]));
const worstError = (shards, assignment) =>
  Math.max(...shards.map((shard) => Math.abs(held(assignment, shard) / share(shards, shard) - 1)));

const anyWeights = fc.array(fc.integer({ min: 1, max: 1000 }), { minLength: 2, maxLength: 32, size: 'max' }).map(named);
// Rounding to whole virtual shards can be more than 5% of a smaller share.
const fineWeights = fc
  .array(fc.integer({ min: 100, max: 400 }), { minLength: 2, maxLength: 32, size: 'max' })
  .map(named)
  .filter((shards) => shards.every((shard) => share(shards, shard) >= 15));

test('equal shards stay within 5% while growing to 32 and shrinking again, moving at most 1.1 times the least', () => {
  const counts = Array.from({ length: 32 }, (_, index) => index + 1);
  let assignment = proposeAssignment(named([1]), VIRTUAL_SHARDS);
  let previous = 1;
  for (const count of [...counts.slice(1), ...counts.toReversed().slice(1)]) {
    const shards = named(Array(count).fill(1));
    const next = proposeAssignment(shards, VIRTUAL_SHARDS, assignment);
    expect(worstError(shards, next)).toBeLessThanOrEqual(0.05);
    expect(worstError(shards, proposeAssignment(shards, VIRTUAL_SHARDS))).toBeLessThanOrEqual(0.05);
    expect(moved(assignment, next).length).toBeLessThanOrEqual((1.1 * VIRTUAL_SHARDS) / Math.max(count, previous));
    [assignment, previous] = [next, count];
  }
});

test('uneven shards are within 5% of their weighted shares', () => {
  fc.assert(
    fc.property(fineWeights, (shards) => {
      expect(worstError(shards, proposeAssignment(shards, VIRTUAL_SHARDS))).toBeLessThanOrEqual(0.05);
    }),
    { seed: 1, numRuns: 150 },
  );
});

test('with any weights, only the virtual shards of a shard that joins or leaves move', () => {
  fc.assert(
    fc.property(anyWeights, fc.nat(), (shards, pick) => {
      const changing = shards[pick % shards.length];
      const others = shards.filter((shard) => shard !== changing);
      const without = proposeAssignment(others, VIRTUAL_SHARDS);
      const joined = proposeAssignment(shards, VIRTUAL_SHARDS, without);
      expect(moved(without, joined).filter(([, to]) => to !== changing.name)).toEqual([]);
      const due = share(shards, changing);
      expect(Math.abs(held(joined, changing) - due)).toBeLessThanOrEqual(0.5 + due / 64);
      const left = proposeAssignment(others, VIRTUAL_SHARDS, joined);
      expect(moved(joined, left).filter(([from]) => from !== changing.name)).toEqual([]);
      expect(held(left, changing)).toBe(0);
    }),
    { seed: 2, numRuns: 100 },
  );
});

test('a balanced assignment is left alone, whatever the order of the shards', () => {
  const shards = named([1, 1, 1, 1, 1, 1, 1]);
  const assignment = proposeAssignment(shards, VIRTUAL_SHARDS);
  expect(proposeAssignment(shards.toReversed(), VIRTUAL_SHARDS)).toEqual(assignment);
  const swapped = assignment.map((owner) => ({ s0: 's6', s6: 's0' })[owner] ?? owner);
  expect(proposeAssignment(shards, VIRTUAL_SHARDS, swapped)).toEqual(swapped);
});

test('a shard of weight 0 is emptied', () => {
  const before = proposeAssignment(named([1, 1, 1]), VIRTUAL_SHARDS);
  expect(new Set(proposeAssignment(named([1, 0, 1]), VIRTUAL_SHARDS, before))).toEqual(new Set(['s0', 's2']));
});

test.each([
  [[], 1024],
  [[0, 0], 1024],
  [[1, -1], 1024],
  [[1, NaN], 1024],
  [[1], 1000],
  [[1], 2 ** 17],
])('refuses the weights %j with %d virtual shards', (weights, virtualShards) => {
  expect(() => proposeAssignment(named(weights), virtualShards)).toThrow(
    expect.objectContaining({ code: 'PGYARD_MAP_INVALID' }),
  );
});
