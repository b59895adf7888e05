import fc from 'fast-check';
import { IdHold } from '../src/cluster/schema/id-hold';

const ascending = fc
  .array(fc.constantFrom(1, 1, 1, 2, 10), { minLength: 1, maxLength: 40 })
  .map((steps) => steps.map((_, at) => BigInt(steps.slice(0, at + 1).reduce((sum, step) => sum + step, -20))));

function neededBy(hold: IdHold): bigint[] {
  const ranges = JSON.parse(`[${hold.needed.slice(1, -1)}]`);
  const ids = ranges.flatMap(([low, high]) => Array.from({ length: high - low + 1 }, (_, at) => low + at));
  return ids.sort((a, b) => a - b).map(BigInt);
}

test('a hold needs just the ids that are in use, in doubt or still to be taken', () => {
  const fates = fc.array(fc.constantFrom('in use', 'in doubt', 'done'), { maxLength: 40 });
  fc.assert(
    fc.property(ascending, fates, fc.bigInt(-25n, 100n), (ids, taken, wanted) => {
      const hold = new IdHold(false);
      expect(ids.map((id) => hold.add(id))).toEqual([...ids.keys()]);
      const spans = taken.slice(0, ids.length).map((_, at) => ({ hold, from: at, to: at + 1 }));
      hold.inUse.push(...spans);
      hold.next = spans.length;
      spans.forEach((span, at) => taken[at] === 'in use' || hold.release(span, taken[at] === 'in doubt'));
      hold.passOver(wanted);
      expect(neededBy(hold)).toEqual(ids.filter((id, at) => (at < spans.length ? taken[at] !== 'done' : id > wanted)));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('a hold takes no id from a sequence that has turned back', () => {
  const hold = new IdHold(false);
  expect([5n, 6n, 1n, 6n, 7n].map((id) => hold.add(id))).toEqual([0, 1, -1, -1, 2]);
});
