import { RowMemory } from '../src/cluster/rows/row-memory';

const [ID, TOKEN] = ['id', 'token'].map((name) => ({ name: `public.doc.${name}`, type: 'integer' }) as const);
const range = (length: number, from = 0) => Array.from({ length }, (_, index) => from + index);

test('has the shard on which a value of a column was last seen', () => {
  const memory = new RowMemory();
  memory.remember(ID, 7, 'a');
  memory.remember(ID, '7', 'b');
  expect([memory.shardOf(ID, 7n), memory.shardOf(ID, 8), memory.shardOf(TOKEN, 7)]).toEqual([
    'b',
    undefined,
    undefined,
  ]);
  memory.forget(ID, 7);
  expect(memory.shardOf(ID, 7)).toBeUndefined();
});

test('keeps nearly all of 20,000 ids in a row', () => {
  const memory = new RowMemory();
  for (const id of range(20_000)) memory.remember(ID, id, `s${id % 32}`);
  expect(range(20_000).filter((id) => memory.shardOf(ID, id) !== `s${id % 32}`).length).toBeLessThan(5);
});

test('gives up old values for new ones, but not those in use', () => {
  const memory = new RowMemory(4);
  for (const id of range(10_000, 1)) for (const seen of [id, 0]) memory.remember(ID, seen, 'a');
  expect(range(10_001).filter((id) => memory.shardOf(ID, id)).length).toBeLessThanOrEqual(64);
  expect([0, 10_000].map((id) => memory.shardOf(ID, id))).toEqual(['a', 'a']);
});
