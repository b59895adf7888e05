import { mustYield } from '../src/session/wait-graph';

const victims = (claims, waits) => {
  const [byId, blockers] = [new Map(Object.entries(claims)), new Map(Object.entries(waits))];
  return [...byId.keys()].filter((id) => mustYield(id, byId, blockers));
};

test('the youngest on a cycle yields, also when the cycle passes through a backend that nobody claims', () => {
  const claims = { 1: ['a:1', 'b:1'], 2: ['a:2', 'b:2'], 3: ['a:3', 'b:3'] };
  expect(victims(claims, { 'a:1': ['a:9'], 'a:9': ['a:2'], 'b:2': ['b:1'], 'a:3': ['a:1'] })).toEqual(['2']);
});

test('cycles that share a transaction are all broken at once, and a chain is no cycle', () => {
  const claims = { 1: ['a:1', 'b:1'], 2: ['a:2', 'b:2'], 3: ['a:3', 'b:3'] };
  expect(victims(claims, { 'a:1': ['a:2', 'a:3'], 'b:2': ['b:1'], 'b:3': ['b:1'] })).toEqual(['2', '3']);
  expect(victims(claims, { 'a:1': ['a:2'], 'b:2': ['b:3'] })).toEqual([]);
});
